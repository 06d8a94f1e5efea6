"""Every code sample runs, and importing the package has no side effects."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_block as pb

ROOT = Path(__file__).parent.parent
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in p.read_text()
]
MODULES = [module.name for module in pkgutil.walk_packages(pb.__path__, "pymc_block.")]
pytestmark = pytest.mark.usefixtures("uncompiled")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # ArviZ 0.23 on pandas 3
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom(page):
    samples, namespace = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M), {}
    assert len(samples) == page.read_text().count("```python")
    for sample in samples:
        exec(compile(sample, page.name, "exec"), namespace)


def test_docstring_examples():
    names = {"np": np, "pd": pd, "pm": pm, "az": az, "pb": pb}
    results = [
        doctest.testmod(
            importlib.import_module(module),
            extraglobs=names,
            optionflags=doctest.NORMALIZE_WHITESPACE,
        )
        for module in MODULES
    ]
    assert sum(r.attempted for r in results) > len(pb.__all__) and not any(
        r.failed for r in results
    )


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: pymc_block\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.M)
    assert sorted(listed) == sorted(pb.__all__)


def test_importing_changes_no_global_setting():
    script = """
import logging, os, warnings
import arviz, matplotlib, numba, numpy, nutpie, pandas, pymc, pytensor, scipy.stats, xarray

def settings():
    return (
        list(warnings.filters), dict(os.environ), numpy.geterr(), numpy.get_printoptions(),
        dict(dict.items(matplotlib.rcParams)), dict(arviz.rcParams), dict(xarray.get_options()),
        str(pytensor.config.mode), pytensor.config.floatX,
        logging.root.level, logging.root.handlers[:],
    )

before = settings()
import pymc_block
for name in pymc_block.__all__:
    getattr(pymc_block, name)
assert settings() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)
