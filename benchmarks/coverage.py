"""How often each 95% interval covers the true coefficient when rows come in clusters.

Run it as `python -m benchmarks.coverage`. Each row's time follows the Cox model exactly, and a
Gaussian copula links the rows of a cluster, so the marginal coefficient is known. (A shared frailty
would shrink it by an amount that depends on the censoring.) Whole clusters are treated.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtri
from tqdm import tqdm

import coxjax as cj

CLUSTERS, SIZE = 80, 3
COEFFICIENT = 0.5
CORRELATION = 0.7
LEVEL = 0.95


def simulate(rng: np.random.Generator) -> pd.DataFrame:
    """One study, with about 70% events."""
    cluster = np.repeat(np.arange(CLUSTERS), SIZE)
    treated = cluster % 2
    shared, own = rng.standard_normal(CLUSTERS)[cluster], rng.standard_normal(len(cluster))
    normal = np.sqrt(CORRELATION) * shared + np.sqrt(1 - CORRELATION) * own
    time = -log_ndtr(normal) / np.exp(COEFFICIENT * treated)
    censoring = rng.exponential(2, len(cluster))
    observed = {"time": np.minimum(time, censoring), "event": time <= censoring}
    return pd.DataFrame({**observed, "treated": treated, "cluster": cluster})


def intervals(data: pd.DataFrame, replicates: int, seed: int) -> dict[str, np.ndarray]:
    """The lower and upper limit by each method."""
    x = data[["treated"]].to_numpy(float)
    fit = cj.coxph_arrays(x, data["time"], data["event"], cluster=data["cluster"], progress=False)
    half = ndtri((1 + LEVEL) / 2) * np.sqrt(fit.model_cov.iloc[0, 0])
    bootstrap = fit.bootstrap(replicates, seed=seed, progress=False)
    limits = {
        "robust": fit.confint(LEVEL),
        "bootstrap, percentile": bootstrap.confint(LEVEL, "percentile"),
        "bootstrap, normal": bootstrap.confint(LEVEL, "normal"),
        "jackknife": fit.jackknife(progress=False).confint(LEVEL, "normal"),
    }
    model_based = fit.coef.iloc[0] + np.array([-half, half])
    return {"model-based": model_based} | {name: row.to_numpy()[0] for name, row in limits.items()}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("--studies", type=int, default=400, help="default %(default)s")
    parser.add_argument("--replicates", type=int, default=200, help="default %(default)s")
    parser.add_argument("--seed", type=int, default=1, help="default %(default)s")
    args = parser.parse_args()
    if args.studies < 1:
        parser.error("--studies must be at least 1")

    rng = np.random.default_rng(args.seed)
    results = [
        intervals(simulate(rng), args.replicates, int(rng.integers(2**31)))
        for _ in tqdm(range(args.studies), disable=None, leave=False)
    ]
    print(
        f"{args.studies:,} studies of {CLUSTERS} clusters of {SIZE}, "
        f"{args.replicates:,} bootstrap replicates each, seed {args.seed}.\n\n"
        f"| {LEVEL:.0%} interval | coverage | Monte Carlo error | mean width |\n"
        "| --- | --- | --- | --- |"
    )
    for name in results[0]:
        lower, upper = np.transpose([result[name] for result in results])
        covered = np.mean((lower <= COEFFICIENT) & (upper >= COEFFICIENT))
        error = np.sqrt(covered * (1 - covered) / args.studies)
        print(f"| {name} | {covered:.1%} | {error:.1%} | {np.mean(upper - lower):.2f} |")


if __name__ == "__main__":
    main()
