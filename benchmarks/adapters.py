"""The adapters beside their libraries' own estimators.

python benchmarks/adapters.py FOLDER [--only speed walk]
"""

import argparse

import numpy as np
from common import dense_gradient_seconds, held_out_split, load, panel, timed

import pymc_block as pb


def speed(folder):
    from sklearn.covariance import LedoitWolf

    returns, groups = panel(folder, 2019)
    blocks, n = groups["sector"], returns.shape[1]
    estimators = {
        "factors=0": pb.sklearn.BlockCovariance(blocks),
        "factors='auto'": pb.sklearn.BlockCovariance(blocks, "auto"),
        "LedoitWolf()": LedoitWolf(),
        "LedoitWolf(store_precision=False)": LedoitWolf(store_precision=False),
    }
    seconds = {name: timed(model.fit, returns)[1] for name, model in estimators.items()}
    dense = dense_gradient_seconds(returns.to_numpy(), pb.Partition(blocks).codes)
    for name, spent in seconds.items():
        print(f"{name}: {spent:.2f} s = {spent / dense:.2f} dense gradients", flush=True)

    train, test = held_out_split(returns)
    model = estimators["factors='auto'"].set_params(assume_centered=True).fit(train)
    idata = pb.fit(train, pb.BlockFactors(blocks), center=False, chains=2, random_seed=1)
    C, x = pb.covariance(idata), test.to_numpy().T
    normal = -(np.log(2 * np.pi) + (C.logdet() + (x * C.solve(x)).sum(axis=0).mean()) / n) / 2
    print(
        f"held-out score: {model.score(test) / n:.4f}; the full posterior's covariance has "
        f"{normal:.4f}, and its predictive density {pb.log_predictive(idata, test).mean() / n:.4f}"
    )


def walk(folder):
    from skfolio.model_selection import WalkForward, cross_val_predict
    from skfolio.moments import DenoiseCovariance, LedoitWolf
    from skfolio.optimization import MeanRisk
    from skfolio.prior import EmpiricalPrior

    returns, groups = load(folder, "sp500_2019_2023")
    returns = np.expm1(returns.dropna(axis=1) / 100)  # the peers take no gaps
    blocks = groups["sub_industry"]
    estimators = {
        "LedoitWolf": LedoitWolf(),
        "DenoiseCovariance": DenoiseCovariance(),
        "factors='auto'": pb.skfolio.BlockCovariance(blocks, "auto", random_state=1),
        "factors=0": pb.skfolio.BlockCovariance(blocks),
    }
    for title, limits in {
        "long only": {},
        "long and short": {"min_weights": None, "max_weights": None},
    }.items():
        for name, estimator in estimators.items():
            model = MeanRisk(
                prior_estimator=EmpiricalPrior(covariance_estimator=estimator), **limits
            )
            path = cross_val_predict(model, returns, cv=WalkForward(test_size=63, train_size=252))
            risk = 100 * np.sqrt(252) * np.std(path.returns, ddof=1)
            print(f"{title}, {name}: yearly risk {risk:.2f}% over {len(path)} quarters", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, walk)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    for name in arguments.only:
        parts[name](arguments.folder)
