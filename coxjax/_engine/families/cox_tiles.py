"""The partial likelihood of covariates that change with time, streamed over the risk sets.

No running sum serves here, because every risk changes from one event time to the next. One pass
over the tiles gives each event time's sums, from which the core's tie rule gives the likelihood and
the hazards. A second pass spreads the hazards over the rows, for the information or the residuals.
Tiles use dot products, not matrix products, for which BLAS would start threads inside ours.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from coxjax._core.likelihood import between_rows, denominator, hazard_slopes
from coxjax._core.sets import RiskSets
from coxjax._core.sums import Sums
from coxjax._engine.compiling import bucket, kernel
from coxjax._engine.devices import double_precision
from coxjax._engine.likelihood import Likelihood, Point
from coxjax._engine.rows import SortedRows
from coxjax._engine.threads import as_ready, each
from coxjax._engine.time_terms import Tile, TimeTerms
from coxjax._typing import Bools, Floats, Ints

T = TypeVar("T")

_LOWEST = float(np.finfo(np.float64).min)


class _EventTimeSums(NamedTuple):
    """What the first pass leaves. Risks and sums are divided by exp(shift) of their event time."""

    base: Floats  # by row: the log of its weight, plus the part of its predictor that is fixed
    shift: Floats
    dying: Floats  # the risk of each event at its own time
    sums: Floats  # (2, event times, 1 + columns): of 1 and x, over the risk set and its events
    hazard: Floats  # (2, event times): the derivatives of the denominator in the sums of 1


@kernel()
def _hazards(sums: Sums, moments: Sums, sets: RiskSets) -> tuple[Array, Sums]:
    return jax.value_and_grad(denominator)(sums, sets)


_between_rows = kernel()(between_rows)
_hazard_slopes = kernel()(hazard_slopes)


class OverTiles(Likelihood):
    """Cox's likelihood on a matrix with tt() terms. A point's state is its `_EventTimeSums`."""

    def __init__(self, rows: SortedRows, matrix: TimeTerms, tied: Bools) -> None:
        self._rows, self._matrix, self._tied, self.width = rows, matrix, tied, matrix.width
        tiles = self._tiles = matrix.tiles
        self._varying = matrix.varying
        self._at_zero: Point | None = None  # the score test comes back here
        self._fixed = np.setdiff1d(np.arange(self.width), self._varying)
        # Inside this class the columns run: 1, the fixed ones, the tt() terms.
        self._order = np.argsort(np.append(self._fixed, self._varying))
        self._x = np.ones((1 + len(self._fixed), len(tiles.position)))  # one row for each
        self._x[1:] = self._matrix.x[np.ix_(tiles.position, self._fixed)].T
        self._weight = self._rows.weight[tiles.position]
        self._event_x = np.hstack([self._x[:, tiles.events].T, tiles.event_values])
        self._event_time = tiles.first[tiles.events]

    def largest_move(self, change: Floats) -> float:
        """For the tt() terms, a bound."""
        fixed = np.abs(change[self._fixed] @ self._x[1:]).max()
        return float(fixed + np.abs(change[self._varying]) @ self._tiles.reach)

    @np.errstate(over="ignore", invalid="ignore")
    def with_information(self, point: Point) -> Point:
        event_times, x, p = point.state, self._event_x[:, 1:], self.width
        bands = as_ready(lambda band: self._band_squares(point, band), self._tiles.bands)
        squares = sum(bands, np.zeros((p, p)))
        tied = x.T @ ((event_times.hazard[1, self._event_time] * event_times.dying)[:, None] * x)
        total = squares + tied - self._tie_rule(_between_rows, event_times.sums)[:p, :p]
        point = point.informed(
            total[np.ix_(self._order, self._order)], squares.diagonal()[self._order]
        )
        if point.use_offset and not point.coef.any():
            self._at_zero = point
        return point

    def scores(self, coef: Floats) -> Floats:
        point, tiles, p = self.at(coef), self._tiles, self.width
        event_times, event_time, x = point.state, self._event_time, self._event_x[:, 1:]
        mean, slopes = self._tie_rule(_hazard_slopes, event_times.sums)
        scores = np.zeros((len(tiles.row), p))
        scores[tiles.events] = self._weight[tiles.events, None] * (x - mean[event_time, :p])
        tied = event_times.hazard[1, event_time, None] * x + slopes.dying[event_time, :p]
        scores[tiles.events] -= event_times.dying[:, None] * tied
        slope = np.asarray(slopes.total)[:, :p]
        for rows, part in as_ready(lambda band: self._band_scores(point, slope, band), tiles.bands):
            scores[rows] -= part
        by_position = np.zeros((self._rows.length, p))
        by_position[tiles.position] = scores[:, self._order]
        return by_position

    @np.errstate(over="ignore", invalid="ignore")
    def step(self, origin: Point | None, coef: Floats, use_offset: bool = True) -> Point | None:
        if use_offset and self._at_zero is not None and not coef.any():
            return self._at_zero
        tiles, event_time, slopes = self._tiles, self._event_time, coef[self._varying]
        fixed = coef[self._fixed] @ self._x[1:]
        if use_offset:
            fixed += self._matrix.offset[tiles.position]
        base = fixed + np.log(self._weight)
        bands = each(lambda band: self._band_sums(base, slopes, band), tiles.bands)
        shift, total = (np.concatenate(parts) for parts in zip(*bands, strict=True))
        weight = self._weight[tiles.events]
        eta = fixed[tiles.events] + tiles.event_values @ slopes - shift[event_time]
        dying = weight * np.exp(eta)
        begins = np.flatnonzero(np.diff(event_time, prepend=-1))
        sums = np.array([total, np.add.reduceat(dying[:, None] * self._event_x, begins)])

        value, padded = self._tie_rule(_hazards, sums)
        hazard = np.array(padded)[:, : len(shift)]
        loglik = float(weight @ eta - value)
        score = (weight @ self._event_x - np.tensordot(hazard, sums, 2))[1:][self._order]
        if not (np.isfinite(loglik) and np.isfinite(score).all()):
            return None
        return Point(
            coef, loglik, score, use_offset, _EventTimeSums(base, shift, dying, sums, hazard)
        )

    def _tie_rule(self, rule: Callable[[Sums, Sums, RiskSets], T], sums: Floats) -> T:
        """Apply a function of the core to the event times' sums, padded to one of a few shapes."""
        rows, count = self._rows, sums.shape[1]
        size = bucket(count, 256)
        wide = np.pad(sums, ((0, 0), (0, size - count), (0, -self.width % 8)))
        events, deaths = np.pad(
            [rows.events, rows.deaths * self._tied], ((0, 0), (0, size - count))
        )
        sets = RiskSets(None, None, None, None, events, np.arange(size), deaths)  # type: ignore[arg-type]
        with double_precision():
            result: T = jax.device_get(rule(Sums(*wide[:, :, 0]), Sums(*wide[:, :, 1:]), sets))
        return result

    def _log_risks(
        self, base: Floats, slopes: Floats, band: slice
    ) -> Iterator[tuple[Tile, Floats]]:
        for tile in self._tiles.of(band):
            logs = np.einsum("j,jkr->kr", slopes, tile.values)
            logs += base[tile.rows]
            if tile.at_risk is not None:
                np.copyto(logs, -np.inf, where=~tile.at_risk)
            yield tile, logs

    def _risks(self, point: Point, band: slice) -> Iterator[tuple[Tile, Floats]]:
        for tile, logs in self._log_risks(point.state.base, point.coef[self._varying], band):
            logs -= point.state.shift[band, None]
            yield tile, np.exp(logs, out=logs)

    @np.errstate(over="ignore", invalid="ignore")
    def _band_sums(self, base: Floats, slopes: Floats, band: slice) -> tuple[Floats, Floats]:
        """Each event time's largest log risk, and its sums relative to that risk."""
        shift, split = np.full(band.stop - band.start, _LOWEST), len(self._x)
        sums = np.zeros((len(shift), 1 + self.width))
        for tile, logs in self._log_risks(base, slopes, band):
            shift, before = np.maximum(shift, logs.max(1)), shift
            sums *= np.exp(before - shift)[:, None]
            logs -= shift[:, None]
            risks = np.exp(logs, out=logs)
            sums[:, :split] += np.vecdot(risks[:, None], self._x.take(tile.rows, axis=1))
            sums[:, split:] += np.vecdot(risks, tile.values).T
        return shift, sums

    @np.errstate(over="ignore", invalid="ignore")
    def _band_squares(self, point: Point, band: slice) -> Floats:
        """The sum of x x' over a band's pairs, each weighted by its expected events."""
        hazard, split = point.state.hazard[0, band], len(self._fixed)
        squares = np.zeros((self.width, self.width))
        for tile, risks in self._risks(point, band):
            x, weighted = self._x[1:].take(tile.rows, axis=1), risks * tile.values
            squares[:split, :split] += np.vecdot((x * (hazard @ risks))[:, None], x)
            squares[split:, :split] += np.vecdot((hazard @ weighted)[:, None], x)
            squares[split:, split:] += np.vecdot(weighted[:, None], tile.values) @ hazard
        squares[:split, split:] = squares[split:, :split].T
        return squares

    def _band_scores(self, point: Point, slope: Floats, band: slice) -> tuple[Ints, Floats]:
        """The rows at risk in a band, and what their expected events there take from the score."""
        hazard, rows, parts = point.state.hazard[0, band], [], []
        for tile, risks in self._risks(point, band):
            fixed = (hazard @ risks) * self._x[1:].take(tile.rows, axis=1)
            varying = hazard @ (risks * tile.values)
            parts.append(
                (np.vstack([fixed, varying]) + np.einsum("kj,kr->jr", slope[band], risks)).T
            )
            rows.append(tile.rows)
        return np.concatenate(rows), np.concatenate(parts)
