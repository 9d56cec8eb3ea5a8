"""Cox's partial likelihood under Breslow's or Efron's rule, from running sums over blocks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jax import Array

from coxjax._design.sample import Sample
from coxjax._engine.backends import kernels
from coxjax._engine.backends.passes import Pass
from coxjax._engine.compiling import SMALL
from coxjax._engine.families.cox_tiles import OverTiles
from coxjax._engine.families.residuals import Baseline, baseline, position_expected, position_scores
from coxjax._engine.families.risk_sets import SKEW_EXTENT, WholeRiskSets, keeps_digits, skews
from coxjax._engine.likelihood import TOGETHER, Family, Layout, Likelihood, Point, across
from coxjax._engine.rows import SortedRows, sort_rows
from coxjax._engine.time_terms import TimeTerms
from coxjax._limits import core_count
from coxjax._typing import Bools, Floats, Ints

_ENDING = 2e-6  # a step that moves the linear predictor less than this is one of the last


@dataclass(frozen=True)
class Cox(Family):
    """Strata, late entry, Fine and Gray's weights and stacked transitions are all in the rows."""

    ties: str
    relative = risk_sets = event_sums = poisson = True

    def sort(self, sample: Sample) -> SortedRows:
        return sort_rows(sample)

    def tied(self, rows: SortedRows) -> Bools:
        """The event times that Efron's rule corrects."""
        return np.asarray(rows.deaths > 1) & (self.ties == "efron")

    def expand(self, layout: Layout) -> WholeRiskSets:
        return WholeRiskSets(layout.rows, layout.matrix, self.tied(layout.rows))

    def likelihood(self, layout: Layout, expand: Callable[[], WholeRiskSets]) -> Likelihood:  # type: ignore[override]
        if isinstance(layout.matrix, TimeTerms):
            return OverTiles(layout.rows, layout.matrix, self.tied(layout.rows))
        return RunningSums(layout, self.tied(layout.rows), expand)


class RunningSums(Likelihood):
    """One fused pass over the backend's blocks gives the value and the score. It is the state.

    It starts on blocks whose sums share one scale and subtract the rows that leave. If a total
    nears overflow or loses too many digits, it moves for good to one block that does neither.
    """

    def __init__(self, layout: Layout, tied: Bools, whole: Callable[[], WholeRiskSets]) -> None:
        _, self._rows, self._matrix, self._backend = layout
        self._tied, self._whole, self._events = tied, whole, float(np.sum(self._rows.events))
        if self._rows.staying is None:
            self.blocks = self._backend.blocks(self._rows, self._matrix, tied)
        else:  # their sum runs against the order of the blocks
            self.blocks = whole().quick
        self._previous: Floats | None = None  # where it was last evaluated
        self._trusted: Floats | None = None  # where the information last showed the digits sound
        self._checked: Pass | None = None
        self._first: Point | None = None  # where passes are dear: kept for the score test

    def step(self, origin: Point | None, coef: Floats, use_offset: bool = True) -> Point | None:
        first = self._first
        if first and first.use_offset == use_offset and np.array_equal(first.coef, coef):
            return first
        done = self._evaluate(coef, use_offset)
        if done is None and (origin is None or origin.state.extent > kernels.RANGE**0.4):
            self._stabilise(coef)
            done = self._evaluate(coef, use_offset)
        if done is None or not np.isfinite(done.loglik):
            return None
        return Point(done.coef, done.loglik, done.score, use_offset, done)

    def with_information(self, point: Point) -> Point:
        done, p = point.state, len(point.coef)
        total, magnified = self._backend.curvature(done)
        trusted = keeps_digits(magnified, self._events) and np.isfinite(total).all()
        if not (trusted or done.blocks.shifted):
            self._stabilise(point.coef)
            return self.with_information(self.at(point.coef, point.use_offset))
        point = point.informed(total[:p, :p], total[-1, :p])
        self._trusted = point.coef if point.use_offset else None
        if not self._backend.in_memory and done.blocks is self.blocks:
            self._first = self._first or point
        return point

    def largest_move(self, change: Floats) -> float:
        return self._backend.largest_move(self.blocks, change)

    def skew(self, point: Point, directions: Floats) -> Floats:
        matrix, done, count = self._matrix, point.state, directions.shape[1]
        blocks = done.blocks
        alone = isinstance(blocks.parts, list) and len(blocks.parts) == 1
        if not (alone and (blocks.shifted or done.extent < SKEW_EXTENT)):
            blocks = self._whole().for_skew(np.inf if blocks.shifted else done.extent)
        size = TOGETHER if matrix.length <= SMALL else min(-(-count // core_count()), TOGETHER)

        def some(lo: int) -> Array:
            own = np.column_stack([point.coef, directions[:, lo : lo + size]])
            wide = matrix.widened(own, 1 + size)
            return skews(blocks.parts[0], wide, np.int32(own.shape[1] - 1), blocks.shifted)

        parts = across(matrix, some, range(0, count, max(size, 1)))
        return sum((np.asarray(part)[: matrix.width] for part in parts), np.zeros(matrix.width))

    def checked(self, coef: Floats) -> Pass:
        """A pass in which subtraction has surely lost no digits. The last such pass is kept."""
        done = self._checked
        if done is None or not np.array_equal(done.coef, coef):
            trusted, reach = self._trusted, self._matrix.reach
            known = trusted is not None and np.abs((coef - trusted) * reach).sum() < 0.1
            point = self.at(coef)
            if point.state.blocks.signed and not known and point.information is None:
                point = self.with_information(point)
            done = self._checked = point.state
        return done

    def scores(self, coef: Floats) -> Floats:
        return position_scores(self.checked(coef), self._rows)

    def expected_events(self, coef: Floats) -> Floats:
        """Those of one copy of each of the sample's rows, times its case weight."""
        n = len(self._matrix.position)
        weighted = np.bincount(self._rows.row % n, position_expected(self.checked(coef)), n)
        return np.asarray(np.maximum(weighted, 0), np.float64)

    def schoenfeld(self, coef: Floats) -> tuple[Ints, Floats]:
        """The sample's rows with an event, by stratum, time and input order; their residuals."""
        rows, scores = self._rows, position_scores(self.checked(coef), self._rows, True)
        at = np.flatnonzero(rows.event)
        event_time = rows.event_time[at]
        at = at[np.lexsort((rows.row[at], -event_time, rows.stratum[event_time]))]
        return rows.row[at], scores[at] / rows.weight[at, None]

    def baseline(self, coef: Floats, with_mean: bool = False) -> Baseline:
        """The jumps of the cumulative hazard under this tie rule."""
        return baseline(self.checked(coef), self._rows, self._matrix, with_mean)

    def _evaluate(self, coef: Floats, use_offset: bool) -> Pass | None:
        blocks, previous, self._previous = self.blocks, self._previous, coef
        if previous is None and isinstance(blocks.parts, list) and not blocks.shifted:
            kernels.compile_information_ahead(blocks.parts[0], blocks.signed)
        # Keeping a pass takes fresh memory, which pays only if its sums are wanted next: at the end
        # of a search, or when an analysis begins at the estimate.
        keep = self._backend.in_memory and len(blocks.parts) > 1 and bool(coef.any())
        if keep and previous is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                keep = bool(np.abs(coef - previous) @ self._matrix.reach < _ENDING)
        return self._backend.evaluate(blocks, coef, use_offset, keep)

    def _stabilise(self, coef: Floats) -> None:
        if not self.blocks.shifted:
            self.blocks = self._backend.stable(self._rows, self._matrix, self._tied, coef)
            self._first = self._checked = None
