"""Data and models for fits that several processes share."""

import numpy as np
import pandas as pd

CASES = {
    "plain": ("Surv(time, event) ~ x + z + strata(site)", {}),
    "clustered": (
        "Surv(start, time, event) ~ x + arm + offset(z) + strata(site)",
        {"weights": "w", "cluster": "id"},
    ),
    "rows": ("Surv(start, time, event) ~ x + z", {"ties": "breslow", "robust": True}),
    "empty share": ("Surv(once, event) ~ x + z", {"robust": True}),
}


def table(n=240):
    """Three sites and five times, each spread over values that differ only by rounding."""
    rng = np.random.default_rng(5)
    time = rng.integers(1, 6, n) * 1.1 * (1 + 1e-13 * rng.integers(0, 40, n))
    frame = pd.DataFrame(
        {
            "time": time,
            "start": np.floor(time * rng.random(n)),
            "once": 1.0,
            "event": rng.random(n) < 0.7,
            "x": rng.normal(size=n) - 0.3 * time,
            "z": rng.normal(size=n),
            "arm": rng.choice(list("abc"), n),
            "site": rng.integers(0, 3, n),
            "id": rng.integers(0, 30, n),
            "w": rng.uniform(0.5, 2, n),
        }
    )
    # One row, among the earliest, starts when it stops but for rounding.
    first = np.arange(n) == time.argmin()
    return frame.assign(
        almost=np.where(first, time * (1 - 1e-13), 0.0),
        copies=rng.integers(1, 4, n),
        far=frame["z"] + 1e5 * frame["site"],
        rank=np.arange(1, n + 1),
        lone=np.arange(n) == 0,
    )


def numbers(fit):
    """Everything in a fit that depends on all the rows."""
    parts = fit.coef, fit.cov, fit.loglik, fit.tests["statistic"], fit.n, fit.n_events
    return np.concatenate([np.ravel(part) for part in parts])
