"""Every model of `models`, straight from the definitions and with nothing from the package.

A frequency repeats its row, a frailty is a column for each group, and every risk set is a dense
row of a matrix. Unlike `tests.oracle`, against which it is checked, it is quick enough to refit.
"""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import gammaln

from tests.combinations.models import TIES


class Rows(NamedTuple):
    """One entry for each copy of each row in use."""

    label: np.ndarray
    x: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    event: np.ndarray
    stratum: np.ndarray
    offset: np.ndarray
    weight: np.ndarray
    cluster: np.ndarray
    group: np.ndarray

    def take(self, which):
        return Rows(*(column[which] for column in self))


def used(model, table):
    """The rows that a fit keeps, repeated by their frequencies."""
    table = table.dropna()
    if "weights" in model:
        table = table[table["w"] > 0]
    return table.loc[table.index.repeat(table["f"])] if "frequencies" in model else table


def coded(model, table, fitted):
    """The table as numbers. The spline's knots come from the table `fitted`."""

    def column(feature, name, default):
        present = feature in model and name in table
        return table[name].to_numpy() if present else np.full(len(table), default)

    z = table["z"].to_numpy(float)
    if "spline" in model:
        low, high = fitted["z"].min(), fitted["z"].max()
        z = BSpline(np.arange(-3, 7) / 3, np.eye(6), 3)((z - low) / (high - low))[:, 1:]
    return Rows(
        label=table.index.to_numpy(),
        x=np.column_stack([table["a"], table["b"], table["c"], z]),
        start=column("start", "start", -np.inf),
        stop=table["stop"].to_numpy(float),
        event=table["event"].to_numpy(),
        stratum=column("strata", "s", "all").astype(str),
        offset=column("offset", "o", 0.0),
        weight=column("weights", "w", 1.0),
        cluster=table["id"].to_numpy(),
        group=table["g"].to_numpy(str),
    )


def sums(values, labels):
    """Sums over equal labels, in sorted order."""
    return (np.unique(labels)[:, None] == labels) @ values


class Steps:
    """A step for each event, by stratum, time and input order; the columns are the rows."""

    def __init__(self, rows, x, beta, efron):
        events = np.flatnonzero(rows.event)
        self.row = events[np.lexsort((rows.stop[events], rows.stratum[events]))]
        self.time, self.stratum = rows.stop[self.row], rows.stratum[self.row]
        t, inside = self.time[:, None], self.stratum[:, None] == rows.stratum
        self.at_risk = inside & (rows.start < t) & (t <= rows.stop)
        self.dying = inside & (rows.stop == t) & rows.event
        self.tied = self.dying[:, self.row]
        self.deaths = self.dying.sum(1)
        self.mass = self.dying @ rows.weight / self.deaths
        # Efron: by the k-th of d tied deaths, a share k/d of each of them has left.
        gone = efron * np.tril(self.tied, -1).sum(1) / self.deaths
        self.share = self.at_risk - gone[:, None] * self.dying
        self.rows, self.x = rows, x
        self.move(beta)

    def move(self, beta):
        self.eta = self.x @ beta + self.rows.offset
        risk = self.share * np.exp(self.eta)
        self.total = risk @ self.rows.weight
        self.jump = self.mass / self.total
        self.chance = risk * self.rows.weight / self.total[:, None]
        self.expected = risk * self.jump[:, None]
        self.mean = self.chance @ self.x
        self.centred = self.x - self.mean[:, None]
        return self

    def loglik(self):
        return self.rows.weight[self.row] @ self.eta[self.row] - self.mass @ np.log(self.total)

    def schoenfeld(self):
        return self.x[self.row] - self.tied @ self.mean / self.deaths[:, None]

    def score(self, factor=1.0):
        return (factor * self.rows.weight[self.row]) @ self.schoenfeld()

    def informations(self):
        """That of each step."""
        weighted = self.centred * (self.mass[:, None] * self.chance)[:, :, None]
        return weighted.transpose(0, 2, 1) @ self.centred

    def score_residuals(self):
        observed = self.dying / self.deaths[:, None]
        return np.einsum("ki,kij->ij", observed - self.expected, self.centred)


def exact_loglik(rule, steps, risk):
    """The log likelihood for each column of `risk`, which may be complex."""
    total = 0
    for k in np.flatnonzero(~np.tril(steps.tied, -1).any(1)):
        dying, rest = risk[steps.dying[k]], risk[steps.at_risk[k] & ~steps.dying[k]]
        total += np.log((_discrete if rule == "discrete" else _marginal)(dying, rest))
    return total


def _discrete(dying, rest):
    subsets = np.zeros((len(dying) + 1, dying.shape[1]), dying.dtype)  # by their size
    subsets[0] = 1
    for risk in (*dying, *rest):
        subsets[1:] += risk * subsets[:-1]
    return dying.prod(0) / subsets[-1]


def _marginal(dying, rest):
    surviving = rest.sum(0)

    @cache
    def come_first(left):
        if not left:
            return 1
        total = surviving + dying[list(left)].sum(0)
        return sum(dying[i] * come_first(left - {i}) for i in left) / total

    return come_first(frozenset(range(len(dying))))


class Slow:
    """The fit. `beta` holds the `p` coefficients and then any frailties.

    Args:
        thetas: By feature.
        scales: The variances of the ridge's columns.
        start: Where the coefficients begin.
        held: The positions of those that stay there.
    """

    def __init__(self, model, rows, thetas, scales, start=None, held=()):
        self.model, self.rows, self.thetas, self.scales = model, rows, thetas, scales
        self.ties = next((rule for rule in TIES if rule in model), "efron")
        self.groups = np.unique(rows.group) if "frailty" in model else np.array([], str)
        self.p, self.x = rows.x.shape[1], self.columns(rows)
        self.zero = np.zeros(self.x.shape[1])
        self.beta = self.zero.copy()
        if start is not None:
            self.beta[: self.p] = start
        self.steps = Steps(rows, self.x, self.beta, self.ties == "efron")
        self._maximise(np.delete(np.arange(len(self.beta)), held))
        self.coef = self.beta[: self.p]

    def columns(self, rows):
        return np.column_stack([rows.x, rows.group[:, None] == self.groups])

    def refit(self, rows=None, thetas=None, start=None, held=()):
        rows, start = self.rows if rows is None else rows, self.coef if start is None else start
        return Slow(self.model, rows, self.thetas | (thetas or {}), self.scales, start, held)

    def at(self, beta, ties=None):
        return Steps(self.rows, self.x, beta, (ties or self.ties) == "efron")

    def likelihood(self, steps, beta):
        """Its log, score and information."""
        if self.ties in ("efron", "breslow"):
            return steps.loglik(), steps.score(), steps.informations().sum(0)
        unit, nudge = np.eye(len(beta)), 1e-5
        loglik, scores = self.exact(steps, beta + nudge * np.vstack([self.zero, unit, -unit]))
        score, ahead, behind = np.split(scores, [1, 1 + len(beta)])
        return loglik[0], score[0], (behind - ahead) / (2 * nudge)

    def exact(self, steps, points):
        """The log likelihood at each point under an exact rule, and by a complex step its score."""
        width = points.shape[1]
        points = (points[:, None] + 1e-30j * np.eye(width)).reshape(-1, width)
        risk = np.exp(self.x @ points.T + self.rows.offset[:, None])
        values = exact_loglik(self.ties, steps, risk).reshape(-1, width)
        return values[:, 0].real, values.imag * 1e30

    def firth(self, steps, beta):
        """Half the log determinant of the information I, and its slope."""
        information = self.likelihood(steps, beta)[2]
        value, inverse = np.linalg.slogdet(information)[1] / 2, np.linalg.inv(information)
        if self.ties in ("efron", "breslow"):
            centred = steps.centred
            leverage = (centred @ inverse * centred).sum(2)
            return value, np.einsum("k,ki,kij->j", steps.mass, steps.chance * leverage, centred) / 2
        # tr(I⁻¹·dI) is minus the sum of the score's second derivatives along a root of I⁻¹.
        moves = 0.02 * np.arange(-2, 3)[:, None, None] * np.linalg.cholesky(inverse).T
        scores = self.exact(steps, (beta + moves).reshape(-1, self.p))[1].reshape(moves.shape)
        return value, np.array([1, -16, 30, -16, 1]) @ scores.sum(1) / (24 * 0.02**2)

    def penalty(self, steps, beta):
        """Its value, slope and curvature. Firth's term counts as having no curvature."""
        matrix = np.zeros((len(beta), len(beta)))
        if "ridge" in self.model:
            matrix[1:3, 1:3] = self.thetas["ridge"] * np.diag(self.scales)
        if "spline" in self.model:
            second, theta = np.diff(np.eye(6), 2, axis=0)[:, 1:], self.thetas["spline"]
            matrix[3:8, 3:8] = theta / (1 - theta) * second.T @ second
        if "gaussian" in self.model:
            matrix[self.p :, self.p :] = np.eye(len(self.groups)) / self.thetas["frailty"]
        value, slope = beta @ matrix @ beta / 2, matrix @ beta
        if "frailty" in self.model and "gaussian" not in self.model:
            effects, theta = beta[self.p :], self.thetas["frailty"]
            value += (np.expm1(effects) - effects).sum() / theta
            slope[self.p :] = np.expm1(effects) / theta
            matrix[self.p :, self.p :] = np.diag(np.exp(effects)) / theta
        if "penalty" in self.model:
            gap, sign = beta[0] - beta[1], np.array([1, -1])
            value += 2 * np.cosh(gap)
            slope[:2] += 2 * np.sinh(gap) * sign
            matrix[:2, :2] += 2 * np.cosh(gap) * np.outer(sign, sign)
        if "firth" in self.model:
            gain, rise = self.firth(steps, beta)
            value, slope = value - gain, slope - rise
        return value, slope, matrix

    def _maximise(self, free):
        block = np.ix_(free, free)
        for _ in range(200):
            self.loglik, self.score, self.information = self.likelihood(self.steps, self.beta)
            cost, self.slope, curvature = self.penalty(self.steps, self.beta)
            self.height, self.hessian = self.loglik - cost, self.information + curvature
            step = np.linalg.solve(self.hessian[block], (self.score - self.slope)[free])
            size = np.sqrt(step @ self.hessian[block] @ step)
            if size < 1e-8:
                return
            self.beta[free] += step / max(size / 2, 1)
            self.steps.move(self.beta)
        raise RuntimeError("no finite maximum")

    @property
    def penalised(self):
        return bool({"ridge", "spline", "frailty", "penalty"} & set(self.model))

    @property
    def robust(self):
        model = set(self.model)
        return bool({"cluster", "weights"} & model and not {"naive", "frailty"} & model)

    def unit_scores(self, steps):
        """The weighted score of each cluster, or else of each copy of a row."""
        scores = steps.score_residuals() * self.rows.weight[:, None]
        return sums(scores, self.rows.cluster) if "cluster" in self.model else scores

    @cached_property
    def inverse(self):
        return np.linalg.inv(self.hessian)

    @cached_property
    def sampling_cov(self):
        return self.inverse @ self.information @ self.inverse

    @cached_property
    def cov(self):
        if not self.robust:
            return self.inverse
        influence = self.unit_scores(self.steps) @ self.inverse
        return influence.T @ influence

    @cached_property
    def terms(self):
        """The columns of each term, by name."""
        middle = {"ridge": [1, 2]} if "ridge" in self.model else {"b": [1], "c": [2]}
        last = {"spline": list(range(3, 8))} if "spline" in self.model else {"z": [3]}
        effects = {"frailty": list(range(self.p, len(self.beta)))} if len(self.groups) else {}
        return {"a": [0], **middle, **last, **effects}

    def df(self, term, cov=None):
        block = np.ix_(self.terms[term], self.terms[term])
        cov = self.sampling_cov if cov is None else cov
        return np.trace(np.linalg.solve(self.inverse[block], cov[block]))

    def group_events(self):
        """An exact likelihood is not that of counts: stand-ins match each effect's curvature."""
        if self.ties in ("efron", "breslow"):
            return sums(self.rows.weight * self.rows.event, self.rows.group)
        return self.hessian.diagonal()[self.p :] - 1 / self.thetas["frailty"]

    def integrated_loglik(self, events=None):
        theta = self.thetas["frailty"]
        if "gaussian" in self.model:
            return self.height - np.linalg.slogdet(theta * self.hessian[self.p :, self.p :])[1] / 2
        nu, m = 1 / theta, self.group_events() if events is None else events
        logs = m + nu * np.log(nu) - (nu + m) * np.log(nu + m) + gammaln(nu + m) - gammaln(nu)
        return self.height + logs.sum()
