"""The likelihood of grouped times, with each interval's intercept profiled out.

Given the coefficients, the intercepts solve separate equations. With D their diagonal information
and C its block with the coefficients, the profile's information is X′·diag(bend)·X − C′D⁻¹C.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from coxjax._design.sample import Sample
from coxjax._engine.compiling import aligned_zeros, bucket, padded
from coxjax._engine.counts import weight_at_risk
from coxjax._engine.discrete_time.tiles import Rows, Tiles, Totals, tile_shape
from coxjax._engine.fitting import Estimate, redundant_columns
from coxjax._engine.likelihood import Point
from coxjax._engine.matrix import sort_columns
from coxjax._engine.newton import DenseSteps, Metric, newton
from coxjax._engine.rows import at_risk, sort_rows
from coxjax._errors import DataError
from coxjax._typing import Bools, Floats, Ints

MOST_PAIRS = 10**9  # of a row and an interval in which it is at risk
_TOLERANCE = 1e-10  # on an intercept
_MOST_PASSES = 200
_FLAT = 1e14  # a variance this many times that at equal risks is only rounding
_CHUNK = 8192  # rows


@dataclass(frozen=True)
class Profile(Point):
    """The likelihood at some coefficients and the intercepts that are best for them."""

    intercepts: Floats = field(kw_only=True)  # for centred columns
    precision: Floats = field(kw_only=True)  # D
    means: Floats = field(
        kw_only=True
    )  # D⁻¹C: how fast each intercept falls as each coefficient rises

    def intercepts_after(self, change: Floats) -> Floats:
        """The best intercepts, to first order, after this change in the coefficients."""
        return self.intercepts - self.means @ change


class Intervals(NamedTuple):
    """The intervals with an event, by stratum and from late to early."""

    stratum: Ints
    time: Floats
    at_risk: Floats  # weighted, as the events are
    events: Floats
    survived: Bools  # by somebody; any other has hazard 1, whatever the coefficients


def _check_size(pairs: int, rows: int, intervals: int) -> None:
    if pairs > MOST_PAIRS:
        raise DataError(
            f"The {rows:,} rows and {intervals:,} intervals with an event make {pairs:,} pairs of "
            f"a row and an interval at risk: the limit is {MOST_PAIRS:,}. Group the times into "
            "fewer intervals, merge equal rows with frequencies=, or use coxph, which suits times "
            "as fine as these."
        )


class GroupedLikelihood:
    """The profile likelihood of the coefficients, as `newton` needs it. Weights must be whole."""

    penalties = ()

    def __init__(self, sample: Sample, link: str) -> None:
        stream = sort_rows(sample)
        place, lo, last = at_risk(stream)
        slots, self.width = len(stream.time), sample.x.shape[1]
        _check_size(int(np.sum(last - lo + 1, dtype=np.int64)), len(sample.stop), slots)
        event, weight = stream.event[place], stream.weight[place]
        survived = weight_at_risk(lo + event, last + 1, None, slots) > 0
        total = weight_at_risk(lo, last + 1, weight, slots)
        self.intervals = Intervals(stream.stratum, stream.time, total, stream.events, survived)
        self.events = float(stream.events.sum())
        self.unit = self.events / float(stream.deaths.sum())

        # Renumber without the intervals that nobody survives. Rows of like spans share a block.
        number = np.append(0, np.cumsum(survived))
        event, lo, end = event & survived[lo], number[lo], number[last + 1]
        used = np.flatnonzero(end > lo)
        used = used[np.argsort(np.frexp(end[used] - lo[used])[1] // 5, kind="stable")]
        place, event, lo, end = place[used], event[used], lo[used], end[used]
        shape = tile_shape(lo, end)
        length = -(-len(used) // shape[0]) * shape[0]

        columns = sort_columns(sample, stream, len(stream.row), bucket(self.width, 8, 4))
        x = aligned_zeros((length, columns.x.shape[1]))
        columns.x.take(place, axis=0, out=x[: len(used)], mode="clip")
        ranges = (padded(v, length, np.int32) for v in (lo, end, np.where(event, lo, -1)))
        self._tiles = Tiles(link, Rows(x, padded(weight[used], length), *ranges), shape, len(used))
        self._x, self._offset = x[:, : self.width], padded(columns.offset[place], length)
        self._centres, self._offset_centre = columns.centres, columns.offset_centre
        self.reach = columns.reach

        odds = stream.events[survived] / np.maximum(total - stream.events, 1)[survived]
        self._crude = np.log(odds if link == "logit" else np.log1p(odds))

    def equal_risks(self) -> Profile:
        """The likelihood without covariates or offset, where rank shows best."""
        return self._profile(np.zeros(self.width), np.zeros(len(self._x)), self._crude)

    def largest_move(self, change: Floats) -> float:
        """The most that this change in the coefficients moves a row's predictor."""
        return float(np.abs(self._x @ change).max(initial=0))

    def at(self, coef: Floats) -> Profile:
        """The likelihood at any coefficients."""
        return self._profile(coef, self._x @ coef + self._offset, self._crude)

    def step(self, origin: Profile, coef: Floats) -> Profile | None:
        """`at`, for coefficients near those of `origin`; None if nothing finite is found."""
        guess = origin.intercepts_after(coef - origin.coef)
        point = self._profile(coef, self._x @ coef + self._offset, guess)
        return point if np.isfinite(point.loglik) else None

    def with_information(self, point: Profile) -> Profile:
        """Every point already has its information."""
        return point

    def baseline(self, point: Profile, cov: Floats) -> tuple[Floats, Floats]:
        """Every interval's intercept and its standard error, with covariates and offset at 0."""
        survived = self.intervals.survived
        centres = self._centres.take(self.intervals.stratum[survived], axis=0, mode="clip")
        intercepts, se = np.full(len(survived), np.inf), np.full(len(survived), np.nan)
        intercepts[survived] = point.intercepts - centres @ point.coef - self._offset_centre
        means = point.means + centres
        with np.errstate(divide="ignore", over="ignore"):
            se[survived] = np.sqrt(1 / point.precision + np.sum(means @ cov * means, axis=1))
        return intercepts, se

    def _profile(self, coef: Floats, eta: Floats, guess: Floats) -> Profile:
        intercepts, totals = _solve(lambda a: self._tiles.totals(eta, a), guess)
        precision, cross = totals.bends.sum(1), totals.cross[:, : self.width]
        means = cross / np.maximum(precision, np.finfo(np.float64).tiny)[:, None]
        gross = np.zeros((self.width, self.width))
        for lo in range(0, len(eta), _CHUNK):
            x = self._x[lo : lo + _CHUNK]
            gross += x.T @ (totals.bend[lo : lo + _CHUNK, None] * x)
        information = gross - cross.T @ means
        score = totals.slope @ self._x - (totals.pulls[:, 0] - totals.pulls[:, 1]) @ means
        information = (information + information.T) / 2
        return Profile(
            coef,
            totals.loglik,
            score,
            information=information,
            squares=np.diag(gross),
            intercepts=intercepts,
            precision=precision,
            means=means,
        )


def _solve(totals_at: Callable[[Floats], Totals], guess: Floats) -> tuple[Floats, Totals]:
    """The intercepts at which the events' pull equals the survivors'; NaN likelihood on failure.

    Newton's method runs on the log of their ratio, which is nearly straight even far from the
    root. A bracket for each intercept catches the steps that go astray.
    """
    a, reach = guess, np.full(len(guess), 8.0)
    low, high = np.full(len(a), -np.inf), np.full(len(a), np.inf)
    for count in range(_MOST_PASSES):
        totals = totals_at(a)
        up, down = totals.pulls.T
        low, high = np.where(up > down, a, low), np.where(up < down, a, high)
        with np.errstate(all="ignore"):
            step = (np.log(up) - np.log(down)) / (totals.bends / totals.pulls).sum(1)
            middle = (low + high) / 2
        step = np.where(np.isfinite(step), step, np.sign(up - down) * reach)
        tolerance = _TOLERANCE + 1e-15 * np.abs(a)
        done = (np.minimum(np.abs(step), high - low) < tolerance) | (up + down < 1e-100)
        done |= np.abs(up - down) <= 1e-14 * up
        if done.all():
            return a, totals
        target = a + np.clip(step, -reach, reach)
        reach = np.where(np.abs(step) >= reach, 2 * reach, reach)
        astray = (target <= low) | (target >= high) | (count > 8 and count % 2 == 1)
        a = np.where(done, a, np.where(astray & np.isfinite(middle), middle, target))
    return a, totals._replace(loglik=np.nan)


def maximise(
    likelihood: GroupedLikelihood, max_iter: int, on_step: Callable[[float], None]
) -> tuple[Estimate, Profile]:
    """Search from zero, over the columns that are not redundant."""
    equal = likelihood.equal_risks()
    assert equal.information is not None and equal.squares is not None
    redundant = redundant_columns(equal.information, equal.squares)
    metric = Metric(equal.information, ~redundant)
    start = likelihood.at(equal.coef)
    outcome = newton(DenseSteps(likelihood, metric, max_iter), start, max_iter, on_step)  # type: ignore[arg-type]
    point = outcome.point
    assert isinstance(point, Profile) and point.information is not None
    cov = metric.covariance(point.information)
    if outcome.converged:  # the cloglog's tail is so short that one step can land where all is flat
        infinite = np.diag(cov) > _FLAT * np.diag(metric.covariance(equal.information))
        converged = bool(np.isfinite(point.loglik)) and not infinite.any()
        outcome = outcome._replace(converged=converged, infinite=infinite)
    return Estimate.of(outcome, start, redundant, cov), point
