"""Record the answers of a wide grid of models, or compare them with a record from another commit.

    python -m tools.compare_answers record answers.pickle   # before a change inside the engine
    python -m tools.compare_answers compare answers.pickle  # after it

An analysis that was refused when the record was made is not compared.
"""

import pickle
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import coxjax as cj

EXACT, SEARCHED = 1e-10, 1e-5  # the second where θ, a penalty or a replicate is searched for
NEW = pd.DataFrame({"x": [0.0, 1.0], "z": [0.5, -1.0], "arm": ["a", "b"], "site": 0, "id": [1, 2]})

ANALYSES: dict[str, Callable[[Any], Any]] = {
    "coef": lambda fit: fit.coef,
    "cov": lambda fit: fit.cov,
    "loglik": lambda fit: [fit.loglik, fit.loglik_init],
    "tests": lambda fit: fit.tests["statistic"],
    "terms": lambda fit: fit.terms,
    "frailties": lambda fit: [*np.ravel(fit.frailties), fit.integrated_loglik],
    "martingale": lambda fit: fit.residuals(),
    "dfbeta": lambda fit: fit.residuals("dfbeta"),
    "schoenfeld": lambda fit: fit.residuals("schoenfeld"),
    "baseline": lambda fit: fit.baseline_hazard(),
    "curves": lambda fit: fit.survfit(NEW).table,
    "incidence": lambda fit: fit.cumulative_incidence(NEW, [3, 9]),
    "ph_test": lambda fit: fit.ph_test(robust=False).table,
    "concordance": lambda fit: fit.concordance().estimate,
    "path": lambda fit: fit.coefs,
    "searched profile": lambda fit: fit.confint(method="profile", names=["x"]),
    "searched drop1": lambda fit: cj.drop1(fit),
    "searched bootstrap": lambda fit: fit.bootstrap(2, seed=1).coefs,
}


def table(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(n)
    x, z, group = rng.normal(size=n), rng.normal(size=n), rng.integers(0, 25, n)
    fine = rng.exponential(12 * np.exp(-0.5 * x + 0.3 * z - 0.5 * rng.normal(size=25)[group]))
    state = rng.choice(["censor", "a", "b"], n, p=[0.25, 0.5, 0.25])
    columns = {"fine": fine, "time": np.ceil(fine), "event": state != "censor", "state": state}
    columns |= {"start": np.floor(np.minimum(fine, 6) * rng.random(n)), "x": x, "z": z}
    columns |= {"arm": rng.choice(list("abc"), n), "site": rng.integers(0, 3, n), "id": group}
    return pd.DataFrame(columns | {"w": rng.uniform(0.5, 2, n), "k": rng.integers(1, 4, n)})


def models(folder: Path) -> Iterator[tuple[str, Callable[[], Any]]]:
    """A name that begins with "searched" allows the solver's tolerance."""
    options: list[dict[str, Any]] = [{}, {"ties": "breslow", "weights": "w"}, {"frequencies": "k"}]
    for n in (200, 70_000):
        data = table(n)
        data.to_parquet(file := folder / f"{n}.parquet")
        for left in ("time", "start, time"):
            for right in ("x + z + arm", "x + offset(z) + strata(site)"):
                cox, gray = f"Surv({left}, event) ~ {right}", f"Surv({left}, state) ~ {right}"
                for given in options if n < 1000 else options[1:2]:
                    name = f"{n} {cox} {given}"
                    yield name, partial(cj.coxph, cox, data, **given)
                    yield f"gray {name}", partial(cj.finegray, gray, data, cause="a", **given)
                name = f"{n} {cox}"
                yield f"mixed, searched {name}", partial(cj.coxph, cox, data, precision="mixed")
                yield f"files {name}", partial(cj.coxph, cox, cj.scan_parquet(file), cluster="id")
                yield f"searched firth {name}", partial(cj.coxph, cox, data, firth=True)
                yield f"searched net {name}", partial(cj.coxnet, cox, data, n_lambdas=6)
                yield f"states {name}", partial(cj.coxph_states, gray, data)
                for link in ("logit", "cloglog") if n < 1000 else ():
                    yield f"{link} {name}", partial(cj.grouped, cox, data, link=link)
                for rule in ("discrete", "marginal") if n < 1000 else ():
                    yield f"{rule} {name}", partial(cj.coxph, cox, data, ties=rule)
            terms = ["ridge(z, theta = 5)", "pspline(z, df = 3)", "frailty(id, sparse = TRUE)"]
            terms += ["frailty(id, dist = 'gaussian') + ridge(z, df = 0.5)"]
            for term in terms + ["tt(z * log(t))", "frailty(id) + frailty(site)"] * (n < 1000):
                formula = f"Surv({left}, event) ~ x + {term}"
                yield (
                    f"{'searched' * ('tt' not in term)} {n} {formula}",
                    partial(cj.coxph, formula, data),
                )
    data = table(200)
    yield "matched", partial(cj.clogit, "event ~ x + z + strata(id)", data)
    yield "searched user", partial(cj.coxph, "Surv(fine, event) ~ x + z", data, penalty=_quartic)


def _quartic(b: Any) -> Any:
    return (b**4).sum() * 30


def answers() -> dict[str, np.ndarray]:
    found = {}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for name, fit in models(Path(folder)):
            model = fit()
            for analysis, ask in ANALYSES.items():
                try:
                    values = pd.DataFrame(np.atleast_1d(ask(model)).tolist())
                except (ValueError, AttributeError, TypeError):
                    continue
                found[f"{name}: {analysis}"] = values.select_dtypes("number").to_numpy(float)
    return found


def difference(old: np.ndarray, new: np.ndarray | None) -> float:
    """The largest, relative to the largest value in its column."""
    if new is None or old.shape != new.shape or (np.isfinite(old) != np.isfinite(new)).any():
        return np.inf
    old, new = (np.where(np.isfinite(values), values, 0) for values in (old, new))
    size = np.abs(old).max(0, initial=0) + 1e-300
    return float((np.abs(new - old) / size).max(initial=0))


def main(action: str, path: str) -> int:
    found = answers()
    if action == "record":
        Path(path).write_bytes(pickle.dumps(found))
        print(f"{len(found):,} answers recorded")
        return 0
    worst, failed = {EXACT: 0.0, SEARCHED: 0.0}, 0
    recorded = pickle.loads(Path(path).read_bytes())
    for name, old in recorded.items():
        gap, limit = difference(old, found.get(name)), SEARCHED if "searched" in name else EXACT
        worst[limit] = max(worst[limit], gap)
        if gap > limit:
            failed += 1
            print(f"{gap:8.1e} {name}")
    print(f"{failed} of {len(recorded):,} answers differ; the worst for each limit: {worst}")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
