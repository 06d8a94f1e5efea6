"""Long runs of the Gibbs sampler and of NUTS, under many options. They must differ by chance alone.

python -m benchmarks.agreement [--draws N]
"""

import argparse

import numpy as np

import pymc_block as pb
from tests.engines.agreement import discrepancies, fixed_center, problem
from tests.workflow.helpers import CODES

T_ROWS, GAPS = {"likelihood": "studentt"}, {"gaps": 0.1}
MANY = {"T": 8, "codes": np.arange(18) * 5 // 9, "rho": 0.2 + 0.2 * np.eye(10)}
CASES = {
    "Student-t, gaps": ({"nu": 4, **GAPS}, T_ROWS),
    "Student-t, gaps, a strong fixed centre": (
        {"nu": 4, **GAPS},
        {**T_ROWS, "prior_center": fixed_center(), "prior_strength": 500},
    ),
    "normal": ({}, {}),
    "normal, more blocks than rows": (MANY, {}),
    "Student-t, covariance, gaps, no mean, a coarser centre": (
        {"nu": 4, "center": False, **GAPS},
        {**T_ROWS, "kind": "covariance", "center": False, "prior_center": CODES // 2},
    ),
    "normal, gaps, fixed scales": (GAPS, {"scales": "fixed"}),
    "Student-t, 300 rows": ({"nu": 6, "T": 300}, T_ROWS),
}


def main(draws):
    for title, (data, options) in CASES.items():
        x, codes = problem(np.random.default_rng(1), **data), data.get("codes", CODES)
        options |= {"draws": draws, "chains": 2, "log_likelihood": False, "progressbar": False}
        z, error = discrepancies(
            pb.fit(x, codes, method="gibbs", random_seed=1, **options),
            pb.fit(x, codes, method="nuts", target_accept=0.95, random_seed=1, **options),
        )
        print(
            f"{title}: {len(z)} differences, root mean square {np.sqrt(np.mean(z**2)):.2f} and at "
            f"most {abs(z).max():.1f} errors, each of about {np.median(error):.3f} deviations",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=5000)
    main(**vars(parser.parse_args()))
