"""A sample's partial likelihood, evaluated block by block."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from coxjax._design.sample import Sample
from coxjax._engine import kernels, passes
from coxjax._engine.blocks import Blocks, cut_blocks, whole_block
from coxjax._engine.columns import padded, sort_columns
from coxjax._engine.passes import Point
from coxjax._engine.points import check_squares, overflow
from coxjax._engine.shapes import block_shape, bucket
from coxjax._engine.stream import Stream, sort_rows
from coxjax._engine.threads import each
from coxjax._engine.times import Ordering
from coxjax._typing import Floats

# Subtracting the rows that leave may magnify rounding this much, on average and at any one event.
_MEAN_MAGNIFIED, _MOST_MAGNIFIED = 1e5, 1e9
_ENDING = 2e-6  # a step that moves the linear predictor less than this is one of the last


class Likelihood:
    """Sorted rows on the device, and the likelihood of any coefficients.

    It starts on blocks whose sums share one scale and subtract the rows that leave. If a total
    nears overflow or loses too many digits, it moves for good to one block that does neither.
    """

    unlike_plain: str | None = None  # in a subclass: why its blocks cannot serve other analyses
    holds_rows = True  # whether it has `stream` and `columns`
    _previous: Floats | None = None  # where it was last evaluated

    def __init__(self, sample: Sample, ties: str, order: Ordering | None = None) -> None:
        self.width = sample.x.shape[1]
        self.frequencies, self._weights = sample.frequencies, sample.weights
        self._offset, self._strata = sample.offset, sample.strata
        stream = sort_rows(sample, order)
        self._shape = block_shape(stream.slot, self.width)
        length = bucket(int(self._shape.starts[-1]) + self._shape.rows, 256, 8)  # few to compile
        self.columns = sort_columns(sample, stream, length, self._shape.columns)
        self._cut(stream, ties)

    def _cut(self, stream: Stream, ties: str) -> None:
        self.stream, self.ties = stream, ties
        self.events = float(stream.events.sum())
        self.unit = self.events / float(stream.deaths.sum())  # the mean weight of an event
        self._tied = (stream.deaths > 1) & (ties == "efron")
        self._blocks = cut_blocks(stream, self.columns, self._tied, self._shape)
        self._checked: Point | None = None
        self._trusted: Floats | None = None  # where `curve` last found the digits sound

    def __copy__(self) -> "Likelihood":
        other = object.__new__(Likelihood)
        vars(other).update(vars(self))
        return other

    def __getstate__(self) -> dict[str, Any]:
        """Without the device's arrays, which JAX would read back in single precision."""
        return vars(self) | {"_blocks": self._blocks.shifted, "_checked": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._cut(self.stream, self.ties)
        if state["_blocks"]:
            self._stabilise()

    def reweighted(self, weight: Floats, copies: Floats) -> "Likelihood":
        """The likelihood of `Stream.reweighted`, sharing the sorted columns."""
        other = copy(self)
        other._cut(self.stream.reweighted(weight, copies), self.ties)
        return other

    def with_slot_factors(self, factor: Floats) -> "Likelihood":
        """Each slot's part of the denominator, and so of the information, times a positive factor.

        The events' own part of the value and the score is left as it is.
        """
        other = copy(self)
        other._cut(replace(self.stream, events=self.stream.events * factor), self.ties)
        return other

    def with_ties(self, ties: str) -> "Likelihood":
        """The likelihood of the same rows under a tie rule, sharing the sorted columns."""
        if ties == self.ties:
            return self
        other = copy(self)
        other._cut(self.stream, ties)
        return other

    def with_offset(self, extra: Floats) -> "Likelihood":
        """The likelihood with a value for each of the sample's rows added to its offset."""
        other, row = copy(self), self.stream.row
        other._offset = extra if self._offset is None else self._offset + extra
        offset = padded(self.columns.offset, len(self.columns.offset))
        offset[: len(row)] += extra.take(row, mode="wrap")
        other.columns = replace(self.columns, offset=offset)
        other._cut(self.stream, self.ties)
        return other

    def as_one_block(self, *, stable: bool) -> Blocks:
        """All the rows in one block, in the quick form or the one that is always right."""
        if len(self._blocks.parts) == 1 and self._blocks.shifted == stable:
            return self._blocks
        return whole_block(self.stream, self.columns, self._tied, stable)

    def row_weights(self) -> Floats:
        """Weight times frequency, for each of the sample's rows."""
        weight = np.ones(len(self.columns.position)) if self._weights is None else self._weights
        return weight if self.frequencies is None else weight * self.frequencies

    @property
    def length(self) -> int:
        """The number of positions in the stream."""
        return len(self.stream.row)

    @property
    def deaths(self) -> float:
        """The number of events."""
        return float(self.stream.deaths.sum())

    @property
    def reach(self) -> Floats:
        """How far a change of 1 in each coefficient can move a row's linear predictor."""
        return self.columns.reach

    @property
    def has_offset(self) -> bool:
        return self._offset is not None

    def linear_predictor(self, coef: Floats) -> Floats:
        """x·coef + offset for the sample's rows, in their order, not centred."""
        columns = self.columns
        eta = (columns.x[:, : self.width] @ coef).take(columns.position)
        centres = columns.centres @ coef
        eta += centres if self._strata is None or len(centres) == 1 else centres[self._strata.codes]
        return eta if self._offset is None else eta + self._offset

    def largest_move(self, change: Floats) -> float:
        """The most that this change in the coefficients moves the predictor of a row at risk."""
        parts = self._blocks.parts

        def within(i: int) -> float:
            block = parts[i]
            return float(kernels.largest_move(block, padded(change, block.x.shape[1])))

        return max(each(within, range(len(parts))), default=0.0)

    def at(self, coef: Floats, *, use_offset: bool = True) -> Point:
        """The log likelihood and the score."""
        point = self._evaluate(coef, use_offset)
        if point is None:
            self._stabilise()
            point = self._evaluate(coef, use_offset)
        if point is None or not np.isfinite(point.loglik):
            raise overflow()
        return point

    def checked(self, coef: Floats) -> Point:
        """As `at`, but sure that subtraction has lost no digits. The last such point is kept."""
        point = self._checked
        if point is None or not np.array_equal(point.coef, coef):
            known = (
                self._trusted is not None
                and np.abs((coef - self._trusted) * self.reach).sum() < 0.1
            )
            point = self.at(coef)
            if point.blocks.signed and not known:
                point = self.curve(point)
            self._checked = point
        return point

    def step(self, origin: Point, coef: Floats) -> Point | None:
        """As `at`, or None if the risks have moved so far that the step is plainly too long."""
        if self._blocks.shifted or origin.extent > kernels.RANGE**0.4:
            return self.at(coef)
        return self._evaluate(coef, use_offset=True)

    def curve(self, point: Point) -> Point:
        """The same point with its information."""
        if point.information is not None:
            return point
        blocks, p = point.blocks, self.width
        total, magnified = self._second_derivatives(point)
        trusted = keeps_digits(magnified, self.events)
        if not blocks.shifted and not (trusted and np.isfinite(total).all()):
            self._stabilise()
            return self.curve(self.at(point.coef, use_offset=point.use_offset))
        check_squares(total)
        self._trusted = point.coef if point.use_offset else None
        information = (total[:p, :p] + total[:p, :p].T) / 2
        return replace(point, information=information, squares=np.abs(total[-1, :p]))

    def _evaluate(self, coef: Floats, use_offset: bool) -> Point | None:
        blocks, previous, self._previous = self._blocks, self._previous, coef
        if previous is None and self.holds_rows and not blocks.shifted:
            kernels.compile_curve_ahead(blocks.parts[0], blocks.signed)
        if len(blocks.parts) == 1:
            return passes.evaluate_alone(blocks, coef, use_offset)
        # Keeping a pass takes fresh memory, which pays only if its information is wanted next.
        with np.errstate(over="ignore", invalid="ignore"):
            moved = np.inf if previous is None else float(np.abs(coef - previous) @ self.reach)
        return passes.evaluate(blocks, coef, use_offset, keep=self.holds_rows and moved < _ENDING)

    def _second_derivatives(self, point: Point) -> tuple[Floats, Floats]:
        return passes.curvature(point)

    def _stabilise(self) -> None:
        if not self._blocks.shifted:
            self._blocks = whole_block(self.stream, self.columns, self._tied)


def keeps_digits(magnified: Floats, events: float) -> bool:
    """Whether rounding, magnified this much in sum over the events and at worst, is harmless."""
    return bool(magnified[0] < _MEAN_MAGNIFIED * events and magnified[1] < _MOST_MAGNIFIED)
