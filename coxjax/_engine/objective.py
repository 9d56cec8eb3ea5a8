"""The one thing that is maximised: a family on a matrix on a backend, less a list of penalties."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from coxjax._core.exact import RULES
from coxjax._design.sample import Sample
from coxjax._engine.backends.blocks import block_shape
from coxjax._engine.backends.passes import Threads
from coxjax._engine.backends.stacked import Devices
from coxjax._engine.devices import current
from coxjax._engine.families.cox import Cox, RunningSums
from coxjax._engine.families.exact import Exact
from coxjax._engine.likelihood import Family, Layout, Likelihood, Point, ThroughPredictor
from coxjax._engine.matrix import Indicators, ModelMatrix, SideBySide, matrix_length, sort_columns
from coxjax._engine.rows import SortedRows
from coxjax._engine.time_terms import pairs_of, with_time_terms, written_out
from coxjax._tables.factors import Groups
from coxjax._typing import Floats, Ints


class Penalty(ABC):
    """A function of the coefficients that is subtracted from the log likelihood."""

    steady = False  # whether its curvature hardly changes over a step that hardly moves the rows
    reads_information = False  # whether `at` needs the point's

    @abstractmethod
    def slope(self, coef: Floats) -> tuple[float, Floats]:
        """The value and the gradient."""

    @abstractmethod
    def curvature(self, coef: Floats) -> Floats:
        """The Hessian."""

    def at(self, plain: Point) -> tuple[float, Floats]:
        """`slope`, at a point of the likelihood."""
        return self.slope(plain.coef)

    def after_step(self, origin: Point, point: Point) -> Point:
        """A penalty whose Hessian is too dear may estimate it from each step."""
        return point


class Objective:
    """Copies with other penalties, weights or offsets share all that those leave unchanged."""

    def __init__(self, family: Family, layout: Layout) -> None:
        self.family, self.layout = family, layout
        self.sample, self.rows, self.matrix, self.backend = layout
        self.columns: ModelMatrix = self.matrix  # with any that stand beside it
        self.penalties: tuple[Penalty, ...] = ()
        self.events, self.deaths = float(np.sum(self.rows.events)), float(np.sum(self.rows.deaths))
        self.unit = self.events / self.deaths if self.deaths else 1.0  # an event's mean weight
        self.expand = cache(partial(family.expand, layout))  # laid out on first use

    def __getstate__(self) -> tuple[Family, Layout]:
        """Only what is on the host. A fit keeps its objective without the penalties."""
        return self.family, self.layout

    def __setstate__(self, state: tuple[Family, Layout]) -> None:
        self.__init__(*state)  # type: ignore[misc]

    def __copy__(self) -> "Objective":
        other = object.__new__(Objective)
        vars(other).update(vars(self))
        return other

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.family.likelihood(self.layout, self.expand)

    @property
    def running_sums(self) -> RunningSums:
        """The likelihood of a family of event sums on fixed columns, which has a baseline."""
        assert isinstance(self.likelihood, RunningSums)
        return self.likelihood

    @property
    def width(self) -> int:
        return len(self.columns.reach)

    @property
    def reach(self) -> Floats:
        """How far a change of 1 in each coefficient can move a row's predictor."""
        return self.columns.reach

    # Other objectives on the same rows.

    def penalised(self, *penalties: Penalty) -> "Objective":
        """The same likelihood, less these penalties in place of any that it has."""
        other = copy(self)
        other.likelihood, other.penalties = self.likelihood, penalties
        return other

    def with_effects(self, partitions: Sequence[Groups]) -> "Objective":
        """With a further coefficient for each group of these partitions of the sample's rows."""
        effects = Indicators(partitions, self.rows, self.matrix)
        return self.with_columns(SideBySide(self.matrix, effects))

    def with_columns(self, columns: ModelMatrix) -> "Objective":
        """With a coefficient for each of these columns in place of its own. The offset stays."""
        other = copy(self)
        other.columns = columns
        other.likelihood = ThroughPredictor(self.expand(), self.matrix, columns)
        return other

    def with_family(self, family: Family) -> "Objective":
        """For a family that sorts the rows in the same way."""
        return self if family == self.family else Objective(family, self.layout)

    def with_rows(self, rows: SortedRows) -> "Objective":
        """For the same positions, with other weights."""
        return Objective(self.family, self.layout._replace(rows=rows))

    def with_offset(self, extra: Floats) -> "Objective":
        """With a value for each of the sample's rows added to its offset."""
        own = self.sample.offset
        sample = replace(self.sample, offset=extra if own is None else own + extra)
        matrix = self.matrix.with_offset(self.rows.place(extra))
        return Objective(self.family, self.layout._replace(sample=sample, matrix=matrix))

    # What a solver asks.

    def at(self, coef: Floats, *, use_offset: bool = True) -> Point:
        """The value and the gradient."""
        return self.less_penalties(self.likelihood.at(coef, use_offset))

    def step(self, origin: Point, coef: Floats) -> Point | None:
        """As `at`; None if the step is too long, or leaves a penalty's domain."""
        plain = self.likelihood.step(origin.plain, coef)
        if plain is None or not self.penalties:
            return plain
        point = self.less_penalties(plain)
        if not (math.isfinite(point.loglik) and np.isfinite(point.score).all()):
            return None
        for penalty in self.penalties:
            point = penalty.after_step(origin, point)
        return point

    def less_penalties(self, plain: Point) -> Point:
        """From a point of the likelihood, without another pass over the data."""
        if not self.penalties:
            return plain
        if any(penalty.reads_information for penalty in self.penalties):
            plain = self._informed(plain)
        loglik, score = plain.loglik, plain.score
        for penalty in self.penalties:
            value, gradient = penalty.at(plain)
            loglik, score = loglik - value, score - gradient
        return Point(plain.coef, loglik, score, plain.use_offset, unpenalised=plain)

    def with_information(self, point: Point) -> Point:
        """The same point with minus its Hessian."""
        if point.information is not None:
            return point
        plain = self._informed(point.plain)
        if not self.penalties:
            return plain
        if plain is not point.plain:  # carry the informed one, whose value may have been mended too
            point = self.less_penalties(plain)
        assert plain.information is not None
        bends = (penalty.curvature(plain.coef) for penalty in self.penalties)
        return replace(point, information=sum(bends, plain.information), squares=plain.squares)

    def _informed(self, plain: Point) -> Point:
        return self.likelihood.with_information(plain) if plain.information is None else plain

    def largest_move(self, change: Floats) -> float:
        """The most that this change in the coefficients moves a row's predictor."""
        return self.likelihood.largest_move(change)

    # Values for the sample's rows.

    def linear_predictor(self, coef: Floats) -> Floats:
        """x·coef + offset, not centred."""
        matrix, strata, offset = self.matrix, self.sample.strata, self.sample.offset
        assert matrix.fixed
        eta = (matrix.x[:, : matrix.width] @ coef).take(matrix.position)
        centres = matrix.centres @ coef
        eta += centres if strata is None or len(centres) == 1 else centres[strata.codes]
        return eta if offset is None else eta + offset

    def scores(self, coef: Floats, groups: Ints | None = None, any_order: bool = False) -> Floats:
        """Each row's case weight times the derivative of the score in it; or their sums by group.

        `groups` holds a code from 0 for each of the sample's rows. The columns add up to the score.
        With `any_order` the rows may stay as they are sorted, in a read-only array.
        """
        scores, position, length = (
            self.likelihood.scores(coef),
            self.matrix.position,
            self.rows.length,
        )
        if groups is None and self.matrix.fixed and length == len(position):
            return scores if any_order else scores.take(position, axis=0)
        from scipy.sparse import csc_array

        groups = np.arange(len(position)) if groups is None else groups
        members = np.ones(length), self.rows.place(groups), np.arange(length + 1)
        return csc_array(members, shape=(int(groups.max()) + 1, length)) @ scores


def objective_for(
    sample: Sample, family: Family | str, *, by_position: bool = False, mixed: bool = False
) -> Objective:
    """Sort a sample in memory, and hold it on the current devices.

    Args:
        family: Or the name of a tie rule. Without tied events, every rule is Breslow's.
        by_position: The fit needs the predictor itself, as Firth's correction does.
        mixed: Take the information from products in float32.
    """
    chosen: Family = Cox(family) if isinstance(family, str) else family
    rows = chosen.sort(sample)
    if family in RULES and rows.deaths.max() > 1:
        chosen = Exact(str(family))
    by_position = by_position or bool(sample.frailties)
    backend, length, width = _backend(rows, sample.x.shape[1], by_position, mixed)
    matrix = sort_columns(sample, rows, length, width, centred=chosen.relative)
    if sample.varying:
        tiled = chosen.event_sums and rows.staying is None and not current().several
        if tiled and not by_position:
            matrix = with_time_terms(sample, rows, matrix)
        else:
            rows, position = pairs_of(sample, rows)
            backend, length, width = _backend(rows, matrix.width, by_position, mixed)
            matrix = written_out(sample, rows, position, matrix, length, width)
    return Objective(chosen, Layout(sample, rows, matrix, backend))


def _backend(rows: SortedRows, width: int, whole: bool, mixed: bool) -> tuple[Any, int, int]:
    """The one that suits the current placement, and the padded shape of its matrix."""
    shape, placement = block_shape(rows.event_time, width), current()
    length = matrix_length(int(shape.starts[-1]) + shape.rows, placement)
    if mixed or placement.accelerator or placement.several:
        return Devices(None if whole else shape, rows.length, width, mixed), length, shape.columns
    return Threads(shape), length, shape.columns
