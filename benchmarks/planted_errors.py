"""Plant one small error at a time in the Gibbs sampler, and see the joint-distribution test fail.

    python benchmarks/planted_errors.py [--only blocks factors groups ...]

Each error is a dropped Jacobian, or one degree of freedom too many. For a normal draw, that is one
row too many in its precision. The error goes into a copy of the package, which then runs one test.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
DOF, JACOBIAN = "one degree of freedom", "a dropped Jacobian"

#: The file in engines/gibbs/moves, the kind of error, the text, its replacement, and the test.
ERRORS = [
    (
        "blocks/matrix",
        DOF,
        "prior.lam_dof[k] + T",
        "1 + prior.lam_dof[k] + T",
        "blocks-zero-normal",
    ),
    (
        "blocks/matrix",
        DOF,
        "prior.average_dof + T",
        "prior.average_dof + T + 1",
        "blocks-zero-normal",
    ),
    ("blocks/variables", JACOBIAN, "jacobian + log_theta", "log_theta", "blocks-zero-normal"),
    ("tails", DOF, "dof = nu[0] +", "dof = 1 + nu[0] +", "blocks-zero-studentt"),
    ("tails", JACOBIAN, "NU_SHAPE * log_nu", "(NU_SHAPE - 1) * log_nu", "blocks-zero-studentt"),
    ("factors/variables", DOF, "sums.rows / 2", "(sums.rows + 1) / 2", "factors-zero-normal"),
    (
        "factors/covariance",
        DOF,
        "K + 1 + core.strength",
        "K + 2 + core.strength",
        "factors-zero-normal",
    ),
    (
        "factors/covariance",
        JACOBIAN,
        "BLOCK_SHAPE - 1 +",
        "BLOCK_SHAPE - 3 +",
        "factors-zero-normal",
    ),
    ("groups/matrices", DOF, "dof[k] + rows", "dof[k] + rows + 1", "groups-constant-normal"),
    ("groups/variables", JACOBIAN, "slope = count - (", "slope = -(", "groups-constant-normal"),
    (
        "ordinal/cutpoints",
        DOF,
        "sums[j, _COUNT], above",
        "sums[j, _COUNT] + 1, above",
        "blocks-zero-ordinal",
    ),
    (
        "ordinal/cutpoints",
        JACOBIAN,
        "return jacobian - step",
        "return -step",
        "blocks-zero-ordinal",
    ),
    ("ordinal/collapsed", JACOBIAN, " + log_diagonal(root)", "", "blocks-linear-binary"),
    (
        "slopes/effects",
        DOF,
        "observed = gram[a, b]",
        "observed = gram[a, b] * (T + 1) / T",
        "effects",
    ),
    (
        "slopes/shift",
        DOF,
        "mass[g] * common",
        "mass[g] * (T + 1) / T * common",
        "shift",
    ),
    (
        "joint/stretch_variables",
        DOF,
        "- 2 * shape * np",
        "- (2 * shape + 1) * np",
        "factors-zero-binary",
    ),
    ("joint/stretch_blocks", JACOBIAN, " + power * step", "", "blocks-linear-binary"),
    ("augmented", DOF, "p.cells * log_b", "(p.cells + 1) * log_b", "blocks-zero-poisson"),
    ("augmented", DOF, "p.cells * log_b", "(p.cells + 1) * log_b", "blocks-zero-censored"),
    ("augmented", JACOBIAN, "p.cells * log_b", "0.0", "blocks-zero-poisson"),
]
#: The moves that lie elsewhere in the package.
ELSEWHERE = {"augmented": "model/augmented/kernel"}


def outcome(copy, file, text, replacement, test):
    """What the test says of the copy while it has the error."""
    module = ELSEWHERE.get(file, f"engines/gibbs/moves/{file}")
    path = copy / "pymc_block" / f"{module}.py"
    source = path.read_text()
    assert source.count(text) == 1, (file, text)
    path.write_text(source.replace(text, replacement))
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=line", "tests/engines/joint", "-k", test],
        cwd=copy,
        env=os.environ | {"PYTHONPATH": str(copy)},
        capture_output=True,
        text=True,
    )
    path.write_text(source)
    found = re.search(r"\d+ statistics drift.*", done.stdout)
    return f"caught: {found[0]}" if found else f"MISSED: {done.stdout.splitlines()[-1]}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="beginnings of the files' names")
    only = tuple(parser.parse_args().only)
    with tempfile.TemporaryDirectory() as folder:
        for name in ("pymc_block", "tests"):
            shutil.copytree(ROOT / name, Path(folder, name))
        shutil.copy(ROOT / "pyproject.toml", folder)
        for file, kind, *change in ERRORS:
            if file.startswith(only):
                print(f"{file}, {kind}: {outcome(Path(folder), file, *change)}", flush=True)
