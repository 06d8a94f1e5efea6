"""The paper's Table 1 on a public panel of US stocks, which is not the paper's panel.

Run as ``python benchmarks/table1.py DATA_FOLDER``. It prints Markdown, and fails if 2019's
figures move from their reference values or BIC does not pick groups in that year.
"""

import argparse

import numpy as np
from common import panel

import pymc_block as pb

LEVELS = {
    "Sectors": "sector",
    "Groups": "industry_group",
    "Industries": "industry",
    "Sub-industries": "sub_industry",
}
DEVIANCE_2019 = [2.69268, 2.63861, 2.62469, 2.60887, 2.56430]
DIGITS = dict.fromkeys(["mean", "std", "min", "q10", "q50", "q90", "max"], 3)
DIGITS |= {"deviance": 5, "bic": 5, "aic": 5, "K": 0}


def show(table):
    print(f"| blocks | {' | '.join(DIGITS)} |\n|---|{'---:|' * len(DIGITS)}")
    for name, row in table.iterrows():
        cells = " | ".join(f"{row[column]:.{digits}f}" for column, digits in DIGITS.items())
        print(f"| {name} | {cells} |")
    print(f"\nBIC picks {table['bic'].idxmin()}, and AIC picks {table['aic'].idxmin()}.\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the folder that holds the us_2019_2020 files")
    folder, tables = parser.parse_args().folder, {}
    for year in (2019, 2020):
        returns, groups = panel(folder, year)
        T, n = returns.shape
        partitions = {"One block": [0] * n} | {name: groups[c] for name, c in LEVELS.items()}
        tables[year] = pb.summarize_partitions(returns, partitions, two_stage=True, center=False)
        print(f"{year}: {n:,} stocks and {T} days\n")
        show(tables[year])
    np.testing.assert_allclose(tables[2019]["deviance"], DEVIANCE_2019, rtol=0, atol=5e-6)
    np.testing.assert_equal(tables[2019]["bic"].idxmin(), "Groups")


if __name__ == "__main__":
    main()
