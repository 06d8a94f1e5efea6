"""Long runs of the Gibbs sampler and of NUTS, under many options. They must differ by chance alone.

python -m benchmarks.agreement [--draws N]
"""

import argparse

import numpy as np

from tests.engines.agreement import CASES, gibbs_against_nuts


def main(draws):
    for title in CASES:
        z, error = gibbs_against_nuts(title, draws, seed=1)
        print(
            f"{title}: {len(z)} differences, root mean square {np.sqrt(np.mean(z**2)):.2f} and at "
            f"most {abs(z).max():.1f} errors, each of about {np.median(error):.3f} deviations",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=5000)
    main(**vars(parser.parse_args()))
