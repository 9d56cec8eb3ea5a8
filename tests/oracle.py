"""The Cox partial likelihood straight from its definition, and small awkward data to try it on.

Slow on purpose: every risk set is formed afresh, and nothing is shared with the package.
"""

from typing import NamedTuple

import numpy as np


class Evaluation(NamedTuple):
    loglik: float
    score: np.ndarray
    information: np.ndarray


def evaluate(
    coef,
    x,
    time,
    event,
    *,
    start=None,
    strata=None,
    offset=None,
    weights=None,
    frequencies=None,
    ties="efron",
):
    """The log partial likelihood and its derivatives. The arguments are `coxph_arrays`'s."""
    n = len(time)

    def column(values, default):
        values = np.full(n, default) if values is None else np.asarray(values)
        return values if frequencies is None else np.repeat(values, np.int64(frequencies), axis=0)

    x, time, weights = column(x, 0).astype(float), column(time, 0), column(weights, 1.0)
    start, strata = column(start, -np.inf), column(strata, 0)
    event = column(event, 0).astype(bool) & (weights > 0)
    eta = x @ np.asarray(coef, dtype=float) + column(offset, 0.0)

    p = x.shape[1]
    loglik, score, information = 0.0, np.zeros(p), np.zeros((p, p))
    for stratum, t in sorted(set(zip(strata[event], time[event], strict=True))):
        at_risk = (strata == stratum) & (start < t) & (t <= time) & (weights > 0)
        z, w, dies = x[at_risk], weights[at_risk], (event & (time == t))[at_risk]
        # A shift common to a risk set cancels, and this one keeps exp from overflowing.
        log_risk = eta[at_risk] - eta[at_risk].max()
        deaths, mean_weight = dies.sum(), w[dies].mean()
        loglik += w[dies] @ log_risk[dies]
        for k in range(deaths):
            # Efron: by the k-th of d tied deaths, a share k/d of each of them has left.
            gone = {"efron": k / deaths, "breslow": 0.0}[ties]
            risk = w * np.exp(log_risk) * (1 - gone * dies)
            chance = risk / risk.sum()
            centred = z - chance @ z
            loglik -= mean_weight * np.log(risk.sum())
            score += w[dies] @ centred[dies] / deaths
            information += mean_weight * (centred.T * chance) @ centred
    return Evaluation(float(loglik), score, information)


def maximise(x, time, event, **options):
    """The coefficients, by Newton's method with step halving. The maximum must be finite."""
    coef = np.zeros(np.shape(x)[1])
    for _ in range(50):
        here = evaluate(coef, x, time, event, **options)
        step = np.linalg.solve(here.information, here.score)
        if step @ here.score < 1e-18:
            return coef + step
        while evaluate(coef + step, x, time, event, **options).loglik < here.loglik - 1e-9:
            step /= 2
        coef = coef + step
    raise RuntimeError("no finite maximum")


FEATURES = ("start", "strata", "offset", "weights", "frequencies")


def awkward(seed, *features, n=60, p=3):
    """Keyword arguments for `evaluate` and `coxph_arrays`, with any of `FEATURES`.

    Rows are unsorted and times heavily tied, events with censorings too. Rows enter exactly at
    event times; one stratum has no events and one a single row; some weights and counts are 0.
    A seed gives the same rows whichever features are asked for.
    """
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    x[:, 1::2] = x[:, 1::2] > 0.3
    latent = rng.exponential(5 * np.exp(-x @ rng.normal(scale=0.4, size=p)))
    time = np.ceil(np.minimum(latent, 12))
    event = rng.random(n) < 0.7
    strata = rng.integers(2, size=n)
    strata[np.flatnonzero(~event)[:3]] = 5
    strata[np.flatnonzero(event)[:1]] = 9
    extras = {
        "start": np.floor(time * rng.random(n)) * (rng.random(n) < 0.6),
        "strata": strata,
        "offset": rng.normal(scale=0.5, size=n),
        "weights": rng.uniform(0.2, 3, size=n) * (rng.random(n) < 0.9),
        "frequencies": rng.choice(4, size=n, p=[0.1, 0.4, 0.3, 0.2]),
    }
    return {"x": x, "time": time, "event": event} | {name: extras[name] for name in features}


def take(data, rows):
    """The given rows of a data set from `awkward`."""
    return {name: values[rows] for name, values in data.items()}
