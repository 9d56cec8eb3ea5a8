"""Tests of the coefficients, of proportional hazards and of a frailty; concordance."""

import numpy as np
from scipy.stats import chi2, rankdata

import coxjax as cj
from tests.combinations.case import close, quadratic
from tests.combinations.slow import Slow, sums

CRITICAL = chi2.ppf(0.95, 1)


def _wald(slow, own, shrunk):
    """A shrunk term of a robust fit has the model's statistic, rescaled by the sandwich."""
    block = np.ix_(own, own)
    if not (shrunk and slow.robust):
        return quadratic(slow.beta[own], slow.cov[block])
    df, mean = (
        np.trace(np.linalg.solve(slow.inverse[block], cov[block]))
        for cov in (slow.sampling_cov, slow.cov)
    )
    return quadratic(slow.beta[own], slow.inverse[block]) * df / mean


def wald(case):
    """`tests`, `terms`, and Wald tests and limits."""
    fit, slow = case.fit, case.slow
    null = slow.at(slow.zero)
    loglik, score, information = slow.likelihood(null, slow.zero)
    tests = {"likelihood_ratio": 2 * (slow.loglik - loglik)}
    if "firth" in case:
        tests["likelihood_ratio"] = 2 * (slow.height - loglik + slow.penalty(null, slow.zero)[0])
    if "frailty" not in case:
        tests["wald"] = _wald(slow, range(slow.p), slow.penalised)
    if not slow.penalised:
        tests["score"] = quadratic(score, information)
        if slow.robust:
            units = slow.unit_scores(null)
            tests["robust_score"] = quadratic(score, units.T @ units)
    statistics, dfs = list(tests.values()), list(map(slow.df, slow.terms))
    assert list(fit.tests.index) == list(tests)
    close(fit.tests, [(each, sum(dfs), chi2.sf(each, sum(dfs))) for each in statistics])

    shrunk = {"ridge", "spline"} | ({"a", "b"} if "penalty" in case else set())
    close(fit.terms["df"], dfs)
    statistics = [_wald(slow, own, term in shrunk) for term, own in slow.terms.items()]
    close(fit.terms["statistic"], statistics)
    close(fit.wald_test(list(fit.coef.index[:2])).statistic, _wald(slow, [0, 1], False))
    reach = np.sqrt(CRITICAL * slow.cov.diagonal()[: slow.p, None])
    close(fit.confint(), slow.coef[:, None] + [-1, 1] * reach)


def ratios(case):
    sequential, dropped, slow = cj.anova(case.fit), cj.drop1(case.fit), case.slow

    def without(columns):
        return slow.refit(start=slow.zero, held=columns).loglik

    logliks = [without([0, 1, 2, 3]), without([2, 3]), slow.loglik]
    close(sequential["statistic"].cumsum()[["b", "z"]], 2 * np.diff(logliks).cumsum())
    close(dropped.loc["b", "statistic"], 2 * (slow.loglik - without([1])))


def profile(case):
    limits, slow = case.fit.confint(method="profile", names="a").loc["a"], case.slow
    assert limits["lower"] < slow.coef[0] < limits["upper"]
    for limit in limits:
        held = slow.refit(start=[limit, *slow.coef[1:]], held=[0])
        close(2 * (slow.height - held.height), CRITICAL, 1e-5)


def drift(case):
    """The model-based score test of adding x·g(t), under the same penalty as x.

    Any frailties are held at their estimates.
    """
    rows, slow, steps = case.rows, case.slow, case.slow.steps
    p, mass = slow.p, steps.mass
    penalty, informations = (slow.hessian - slow.information)[:p, :p], steps.informations()
    times = np.unique(steps.time)[:, None]
    deaths = ((rows.stop == times) & rows.event).sum(1)
    factors = 1 - deaths / ((rows.start < times) & (times <= rows.stop)).sum(1)
    scales = {
        "km": 1 - np.where(times < steps.time, factors[:, None], 1).prod(0),
        "rank": rankdata(rows.stop)[steps.row],
    }
    for transform, g in scales.items():
        table = case.fit.ph_test(transform, "coef", robust=False).table
        g = g - np.average(g, weights=mass)
        g = g / np.average(g**2, weights=mass) ** 0.5
        plain, cross, square = (np.tensordot(g**k, informations, 1)[:p, :p] for k in range(3))
        regression = np.linalg.solve(plain + penalty, cross)
        unmet = (steps.score() - (0 if "firth" in case else slow.slope))[:p]
        score, variance = steps.score(g)[:p] - unmet @ regression, square - cross @ regression
        shares = np.linalg.solve(variance + penalty, variance)  # for Satterthwaite's scaling
        whole = quadratic(score, variance + penalty) * np.trace(shares) / np.trace(shares @ shares)
        close(table["statistic"], [*score**2 / variance.diagonal(), whole])


def process(case):
    found, slow = case.fit.score_process(2000, seed=1), case.slow
    steps, se = slow.steps, np.sqrt(slow.inverse.diagonal())
    so_far = np.unique(steps.time)[:, None] >= steps.time
    observed = so_far @ steps.schoenfeld() * se
    close(found.observed, observed)

    multiplied = np.random.default_rng(0).normal(size=(2000, len(steps.time), 1))
    paths = so_far @ (multiplied * steps.schoenfeld())
    paths -= np.tensordot(
        paths[:, -1] @ slow.inverse, np.tensordot(so_far, steps.informations(), 1), (1, 1)
    )
    p = (np.abs(paths * se).max(1) >= np.abs(observed).max(0)).mean(0)
    assert np.abs(found.table["p"][:-1] - p).max() < 0.064  # four standard errors, at most


def frailty(case):
    found, slow = case.fit.frailty_test().iloc[0], case.slow

    def height(theta):
        return slow.refit(thetas={"frailty": theta}).integrated_loglik()

    plain = tuple(name for name in case.model if name not in ("frailty", "gaussian"))
    null, top = Slow(plain, slow.rows, slow.thetas, slow.scales).height, height(found["peak"])
    assert max(height(found["peak"] * 0.99), height(found["peak"] * 1.01)) < top
    close(found["statistic"], 2 * (top - null))
    close(2 * (top - height(found["upper"])), CRITICAL, 1e-4)
    if found["lower"] or found["statistic"] > CRITICAL:
        close(2 * (top - height(found["lower"])), CRITICAL, 1e-4)


def concordance(case):
    """On the fitted rows, and on the same rows given as new data."""
    rows, eta = case.rows, case.slow.steps.eta
    t, inside = rows.stop[:, None], rows.stratum[:, None] == rows.stratum
    outlives = (t < rows.stop) | ((t == rows.stop) & ~rows.event)
    pairs = inside & rows.event[:, None] & (rows.start < t) & outlives
    pairs = pairs * np.outer(rows.weight, rows.weight)
    agree = (1 + np.sign(np.round(eta[:, None] - eta, 12))) / 2
    estimate = (pairs * agree).sum() / pairs.sum()
    pull = pairs * (agree - estimate) / pairs.sum()
    influence = pull.sum(0) + pull.sum(1)
    se = np.linalg.norm(sums(influence, rows.cluster) if "cluster" in case else influence)

    columns = {"weights": "w", "frequencies": "f"}
    new = case.fit.concordance(case.table, **{k: v for k, v in columns.items() if k in case})
    for found in (new, case.of_fitted_rows(case.fit.concordance) or new):
        close([found.estimate, found.se], [estimate, se])
