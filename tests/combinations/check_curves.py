"""Predictions, hazards and survival curves."""

import numpy as np
from scipy.optimize import brentq

from tests.combinations.case import close
from tests.combinations.slow import coded

TIMES = [0.5, 3, 6.5, 11]


def _within(steps, rows, until=np.inf):
    """Which steps fall in each row's follow-up."""
    time, stop = steps.time, np.minimum(rows.stop, until)[:, None]
    return (steps.stratum == rows.stratum[:, None]) & (rows.start[:, None] < time) & (time <= stop)


def _hazards(slow, steps, rows, within, factor=1):
    """The hazard that the rows gather between them over these steps, and Tsiatis's variance."""
    x = slow.columns(rows)
    gathered = within * np.exp(x @ slow.beta + rows.offset)[:, None] * steps.jump
    jumps = gathered.sum(0)
    slope = gathered.sum(1) @ x - jumps @ steps.mean
    return jumps.sum(), (factor * jumps**2 / steps.mass).sum() + slope @ slow.cov @ slope


def _assert_curves(curves, slow, steps, paths):
    found = curves.at(TIMES)
    hazard, variance = np.transpose(
        [_hazards(slow, steps, path, _within(steps, path, t)) for path in paths for t in TIMES]
    )
    close(found["cumhaz"], hazard)
    close(found["survival"], np.exp(-hazard))
    close(found["se"], np.exp(-hazard) * np.sqrt(variance))
    return found


def _from(time, rows):
    """Each row alone, followed from this time on."""
    n = len(rows.stop)
    return [
        rows._replace(start=np.full(n, time), stop=np.full(n, np.inf)).take([i]) for i in range(n)
    ]


def predictions(case):
    fit, slow, new = case.fit, case.slow, case.new
    x = slow.columns(new)
    eta = x @ slow.beta + new.offset
    close(fit.predict(case.newdata), eta)
    expected = np.exp(eta) * (_within(slow.steps, new) @ slow.steps.jump)
    close(fit.predict(case.newdata, "expected"), expected)
    contrast = fit.contrast(case.newdata, case.newdata[:1])
    close(contrast["estimate"], eta - eta[0])
    close(contrast["se"] ** 2, ((x - x[0]) @ slow.cov * (x - x[0])).sum(1))
    if (fitted := case.of_fitted_rows(fit.predict)) is not None:
        close(fitted, slow.steps.eta[case.first])


def survival(case):
    fit, slow, rows, steps = case.fit, case.slow, case.rows, case.slow.steps
    last = ~np.triu(steps.tied, 1).any(1)
    so_far = (steps.stratum[:, None] == steps.stratum) & (steps.time[:, None] >= steps.time)
    baseline = np.column_stack([steps.time, so_far @ steps.jump])[last]
    close(fit.baseline_hazard()[["time", "cumhaz"]], baseline)

    found = _assert_curves(fit.survfit(case.newdata), slow, steps, _from(0, case.new))
    close(fit.predict_survival(case.newdata, TIMES).stack(), found["survival"])
    at_risk = [
        rows.weight @ ((rows.stratum == stratum) & (rows.start < t) & (t <= rows.stop))
        for stratum in case.new.stratum
        for t in TIMES
    ]
    close(found["n_risk"], at_risk)

    other = "breslow" if slow.ties == "efron" else "efron"
    conditional = fit.survfit(case.newdata, estimator=other, given=2)
    _assert_curves(conditional, slow, slow.at(slow.beta, other), _from(2, case.new))
    if "start" in case:  # a path that changes its covariates, stratum and group
        path = fit.survfit(case.newdata[:2], id=[1, 1])
        _assert_curves(path, slow, steps, [case.new.take([0, 1])])
    if "frailty" in case:
        unseen = coded(case.model, case.newdata.assign(g="new"), case.used)
        _assert_curves(fit.survfit(case.newdata.drop(columns="g")), slow, steps, _from(0, unseen))


def product_limit(case):
    """Kalbfleisch and Prentice's: each time's factor maximises the discrete likelihood."""
    found = case.fit.survfit(case.newdata, estimator="kalbfleisch-prentice").at(TIMES)
    slow, steps, weight = case.slow, case.slow.steps, case.rows.weight
    risk, falls = np.exp(steps.eta), np.zeros(len(steps.time))
    for k in np.flatnonzero(~np.tril(steps.tied, -1).any(1)):
        dying = steps.dying[k]
        rest = (weight * risk) @ (steps.at_risk[k] & ~dying)

        def excess(log_fall, w=weight[dying], r=risk[dying], rest=rest):
            return w @ (r / np.expm1(np.minimum(np.exp(log_fall) * r, 700))) - rest

        falls[k] = np.exp(brentq(excess, -40, 40)) if rest else 1e100
    relative = np.exp(slow.columns(case.new) @ slow.beta + case.new.offset)
    logs = [
        -r * (_within(steps, row, t)[0] @ falls)
        for r, row in zip(relative, _from(0, case.new), strict=True)
        for t in TIMES
    ]
    close(found["survival"], np.exp(logs))

    # Greenwood's d / (R·(R - d)) replaces d / R², with risks measured from the typical row's.
    steps = slow.at(slow.beta, "breslow")
    typical = case.centres @ slow.beta + np.average(case.rows.offset, weights=weight)
    share = np.exp(typical) * (steps.tied @ steps.jump)
    factor = 1 / np.where(share < 1 - 1e-10, 1 - share, 1)
    variance = [
        _hazards(slow, steps, row, _within(steps, row, t), factor)[1]
        for row in _from(0, case.new)
        for t in TIMES
    ]
    close(found["se"], np.exp(logs) * np.sqrt(variance))
