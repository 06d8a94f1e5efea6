"""Only `_interop` reaches into other libraries, and each of its parts copes with a changed one."""

import ast
import inspect
import runpy
import sys
import warnings
from pathlib import Path

import arviz as az
import numba
import numpy as np
import pymc as pm
import pytest

import pymc_block as pb
from pymc_block._interop import arviz_compare, type_filters
from pymc_block._interop.linker import link_without_lock
from pymc_block._interop.nutpie_target import target
from pymc_block._util.jit import compiled
from pymc_block._util.messages import warn
from tests.workflow.helpers import quick_fit

ROOT = Path(pb.__file__).parent
INTEROP = ROOT / "_interop"
#: What shows a frame, or changes the whole process.
REACHES = (
    *("inspect.currentframe", "inspect.stack", "inspect.getouterframes", "inspect.trace"),
    *("traceback.extract_stack", "traceback.walk_stack", "gc.get_referrers", "signal.signal"),
    *("sys.modules", "sys.meta_path", "sys.path_hooks", "sys.settrace", "sys.setprofile"),
    *("ctypes.pythonapi", "llvmlite", "unittest.mock", "pymc.model.core.MODEL_MANAGER"),
)
OF_FRAMES = {"f_back", "f_locals", "f_globals", "f_code", "tb_frame"}
#: A named tuple's public names begin with an underscore.
OF_TUPLES = {"_replace", "_asdict", "_fields", "_make"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def dotted(node):
    """``a.b.c`` as text, with a question mark for a part that is no name."""
    if isinstance(node, ast.Attribute):
        return f"{dotted(node.value)}.{node.attr}"
    return getattr(node, "id", "?")


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield from [node.attr] if dotted(node.value) == "self" else []
        elif isinstance(node, ast.keyword):  # as in vars(x).update(_name=1)
            yield node.arg


def foreign_imports(tree):
    """Each name that is bound to a part of another library, and that part's dotted path."""
    for node in ast.walk(tree):
        for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            path = alias.name if isinstance(node, ast.Import) else f"{node.module}.{alias.name}"
            if not path.startswith(("pymc_block", "__future__")):
                yield alias.asname or alias.name, path


def attributes(tree):
    """Each attribute that is used, also through a string: (owner, name, whether it is changed)."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield dotted(node.value), node.attr, not isinstance(node.ctx, ast.Load)
        elif isinstance(node, ast.Call):
            function = dotted(node.func)
            if function in ("getattr", "hasattr", "setattr", "delattr"):
                owner, name = dotted(node.args[0]), getattr(node.args[1], "value", "")
                yield owner, str(name), function in ("setattr", "delattr")


def reaches(tree, own):
    """The stack inspection, patches and private names in a module. ``own`` are our own names."""
    imports = list(foreign_imports(tree))
    bound = {name.split(".")[0]: name.split(".")[0] if "." in name else x for name, x in imports}
    foreign = [path for _, path in imports]
    for owner, name, changed in attributes(tree):
        first, *rest = f"{owner}.{name}".split(".")
        if first in bound:
            foreign.append(".".join([bound[first], *rest]))
        if changed and (first in bound or "type" in rest or name == "__class__"):
            yield f"patches {owner}.{name}"
        elif name in OF_FRAMES or (is_private(name) and name not in own | OF_TUPLES):
            yield f"uses {owner}.{name}"
    for path in foreign:
        listed = any(f"{path}.".startswith(f"{reach}.") for reach in REACHES)
        if listed or any(map(is_private, path.split("."))):
            yield f"uses {path}"


def test_nothing_else_reaches_into_another_library():
    trees = {p: ast.parse(p.read_text()) for p in ROOT.rglob("*.py") if INTEROP not in p.parents}
    own = {name for tree in trees.values() for name in defined_names(tree)}
    found = [f"{p.relative_to(ROOT)} {x}" for p in trees for x in reaches(trees[p], own)]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    "source",
    [
        "from pymc.distributions.transforms import _default_transform as hook",
        "from scipy._lib import util",
        "import numba.core._typeconv",
        "import pymc as pm\npm.logprob._own",
        "kernel._cache.flush()",
        "getattr(mode, '_optimizer')",
        "import inspect\ninspect.stack()",
        "from inspect import currentframe",
        "import sys\nsys._getframe(1)",
        "error.__traceback__.tb_frame",
        "import sys as system\n'pymc' in system.modules",
        "import pymc.dims.model\npymc.dims.model.xtensor_shared = wrapper",
        "from pymc import Model\nsetattr(Model, name, wrapper)",
        "x.type.filter_variable = wrapper",
        "import signal\nsignal.signal(2, handler)",
    ],
)
def test_the_search_finds_each_kind_of_reach(source):
    assert list(reaches(ast.parse(source), {"_own"}))


def test_the_architecture_lists_every_module():
    text = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
    section = text.partition("## Where it reaches into other libraries")[2].partition("\n## ")[0]
    assert [p.name for p in INTEROP.glob("[a-z]*.py") if f"`{p.name}`" not in section] == []


def test_a_kernel_is_not_cached_if_numba_cannot_be_told_what_it_uses(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.delattr(numba.core.caching.Cache, "_index_key")

    def double(x):
        return 2 * x

    assert compiled(double)(1.5) == 3
    assert not list(tmp_path.rglob("*.nb?"))


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("pymc_hooks", "pymc.distributions.transforms._default_transform"),
        ("model_stack", "pymc.model.core.MODEL_MANAGER"),
        ("blas", "numba.extending.get_cython_function_address"),
    ],
)
def test_a_module_that_cannot_do_without_a_name_says_which(module, name, monkeypatch):
    monkeypatch.delattr(name)
    with pytest.raises(ImportError, match=name.rpartition(".")[2]):
        runpy.run_path(str(INTEROP / f"{module}.py"))


def test_skfolios_estimator_names_the_method_that_is_gone(data, labels, monkeypatch):
    from pymc_block.skfolio import BlockCovariance

    monkeypatch.delattr("skfolio.moments.BaseCovariance._set_covariance")
    with pytest.raises(AttributeError, match="_set_covariance"):
        BlockCovariance(labels).fit(data)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("pytensor.link.numba.linker.NumbaLinker", lambda: link_without_lock(None)),
        ("nutpie.compiled_pyfunc.from_pyfunc", lambda: target(None, np.zeros(1))),
    ],
)
def test_the_quick_route_to_nuts_raises_what_its_callers_catch(name, call, monkeypatch):
    """tests/engines/test_nuts.py shows that the public route then takes over."""
    monkeypatch.delattr(name)
    with pytest.raises(ImportError, match=name.rpartition(".")[2]):
        call()


def test_a_warning_needs_no_frames(monkeypatch):
    with pytest.warns(pb.BlockWarning) as said:
        warn("with frames")
        monkeypatch.setattr(inspect, "currentframe", lambda: None)
        warn("without")
    assert [Path(warning.filename).name for warning in said] == ["test_interop.py", "messages.py"]


@pytest.fixture
def probing_again():
    probes = (type_filters.filters_are_called, arviz_compare.sees_rivals)
    for probe in probes:
        probe.cache_clear()
    yield
    for probe in probes:
        probe.cache_clear()


@pytest.mark.parametrize("function", ["observe", "do", "set_data"])
def test_it_warns_if_pymc_passes_a_variable_by(function, monkeypatch, probing_again):
    monkeypatch.setattr(pm, function, lambda *args: None)
    with pytest.warns(pb.BlockWarning, match="take a table by position"):
        pb.BlockMvNormal.dist(rho=[[0.5]], partition={"x": "a", "y": "a"})


def test_it_warns_if_pymc_makes_named_data_another_way(monkeypatch):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The `pymc.dims` module is experimental")
        from pymc_block.dims.data import prepare_data
    module = sys.modules["pymc.dims.model"]
    plain = inspect.unwrap(module.xtensor_shared)
    elsewhere = type(module.Data)(module.Data.__code__, vars(module) | {"xtensor_shared": plain})
    elsewhere.__defaults__ = module.Data.__defaults__
    monkeypatch.setattr(pm.dims, "Data", elsewhere)
    monkeypatch.delattr(module, "xtensor_shared")
    with pytest.warns(pb.BlockWarning, match="takes a DataArray by position"):
        prepare_data()


def test_it_warns_if_arviz_compares_without_copying(data, labels, monkeypatch, probing_again):
    monkeypatch.setattr(az, "compare", lambda results: [x["elpd"] for x in results.values()])
    idata = quick_fit(data, labels, kind="covariance", draws=500)
    with pytest.warns(pb.BlockWarning) as said:
        pb.loo(idata, progressbar=False)
    assert any("pairs rows by position" in str(warning.message) for warning in said)


def test_it_warns_if_pymc_renames_its_trace(monkeypatch, rng):
    monkeypatch.setattr(pm.sampling.forward, "sample_posterior_predictive", lambda draws: None)
    with pytest.warns(pb.BlockWarning, match=r"draws from the prior.*block_model\(idata\)"):
        pb.block_model(rng.normal(size=(30, 2)), np.zeros(2, int))
