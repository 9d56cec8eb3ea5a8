"""What a family must supply, and the derivatives that the engine makes of it.

A family's `Expansion` is its log likelihood near one value of the linear predictor. That is all
that a fit needs, on any matrix and any devices. A family may also offer a quicker `Likelihood` of
the coefficients, as Cox's does with running sums.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from coxjax._design.sample import Sample
from coxjax._engine.backends.passes import Backend
from coxjax._engine.compiling import SMALL, kernel
from coxjax._engine.devices import double_precision
from coxjax._engine.matrix import Dense, Held, Indicators, ModelMatrix, times, transposed
from coxjax._engine.rows import SortedRows, rows_by_stratum
from coxjax._engine.threads import as_ready, in_double
from coxjax._errors import DataError
from coxjax._typing import Floats

T = TypeVar("T")

TOGETHER = 8  # vectors multiplied at once
_SCRATCH = 2**24  # values in one array of a batch


@dataclass(frozen=True)
class Point:
    """An objective at some coefficients. `with_information` adds the second derivatives."""

    coef: Floats
    loglik: float
    score: Floats
    use_offset: bool = True
    state: Any = None  # what its likelihood keeps, to go on from here
    information: Floats | None = None
    squares: Floats | None = None  # the size of what was subtracted on its diagonal
    unpenalised: "Point | None" = None

    @property
    def plain(self) -> "Point":
        """The likelihood's own part, without any penalty."""
        return self.unpenalised or self

    def nudged(self, change: Floats) -> "Point":
        """A point so close that the quadratic through this one gives it. Its state is stale."""
        assert self.information is not None
        score = self.score - self.information @ change
        return replace(
            self,
            coef=self.coef + change,
            loglik=self.loglik + float((self.score + score) @ change) / 2,
            score=score,
            unpenalised=self.unpenalised and self.unpenalised.nudged(change),
        )

    def informed(self, information: Floats, squares: Floats) -> "Point":
        """The point with this information, which is made symmetric. Refuses one that overflowed."""
        if not (np.isfinite(information).all() and np.isfinite(squares).all()):
            raise DataError("A covariate is too large to square in double precision. Rescale it.")
        return replace(self, information=(information + information.T) / 2, squares=np.abs(squares))


def overflow() -> DataError:
    """The error for a likelihood that is not finite."""
    return DataError(
        "The likelihood overflows: a covariate, offset, weight or starting value is too large for "
        "double precision. Rescale it."
    )


class Layout(NamedTuple):
    """A sample as the engine holds it. Of one in files, `rows` and `matrix` are only summaries."""

    sample: Sample  # its `x` may have changed since it was sorted, and is never read
    rows: SortedRows
    matrix: Dense
    backend: Backend


@kernel()
def _squares(x: Array, weight: Array) -> Array:
    return weight @ (x * x)


class Expansion(ABC):
    """A log likelihood near one predictor. H is minus its Hessian there. Vectors are by position.

    Call the methods in `double_precision`.
    """

    loglik: float  # not finite if it overflowed
    gradient: Floats | Array
    bound: Floats | Array  # about as large as the diagonal of H, or larger
    corrected: Point | None = None  # Firth's objective, if that is not made of this H alone

    @abstractmethod
    def times(self, values: Floats | Array) -> Floats | Array:
        """H times a vector, or times each column of a matrix."""

    def skew(self, columns: Array, j: int) -> Floats | Array:
        """The gradient in the predictor of z′Hz, where z is column `j`."""
        raise NotImplementedError

    def after(self, expand: "Expand", eta: Floats | Array, change: Floats) -> "Expansion":
        """That at `eta`, where this `change` in the coefficients leads. It may start from here."""
        return expand(eta)

    def score(self, matrix: ModelMatrix) -> Floats:
        """The gradient in the coefficients."""
        return matrix.transposed(self.gradient)

    def scores(self, matrix: Dense) -> Floats:
        """Each position's weight times the derivative of the score in that weight."""
        raise NotImplementedError

    def diagonal(self, indicators: Indicators, partition: int) -> Floats | None:
        """The diagonal of one partition's information, if there is a quick way to it."""
        return None

    def product(self, held: Held, wide: Floats) -> Array:
        """X′HX times padded coefficients."""
        return transposed(held, self.times(times(held, wide)))

    def between(self, matrix: ModelMatrix, vectors: Floats) -> Floats:
        """X′HX times each column of `vectors`."""
        total = vectors.shape[1]
        size = 4 * TOGETHER if matrix.length <= SMALL else TOGETHER
        alone = total == 1 or self.scratch(matrix) * TOGETHER > _SCRATCH
        result = np.empty(vectors.shape)

        def multiply(lo: int) -> None:
            own = lo if alone else slice(lo, min(lo + size, total))
            wide = matrix.widened(vectors[:, own], None if alone else size)
            image = np.asarray(self.product(matrix.held, wide))[matrix.used]
            result[:, own] = image if alone else image[:, : total - lo]

        list(across(matrix, multiply, range(0, total, 1 if alone else size)))
        return result

    def scratch(self, matrix: ModelMatrix) -> int:
        """The length of the longest array that `times` makes for one vector."""
        return matrix.length

    def information(self, matrix: Dense) -> tuple[Floats, Floats]:
        """X′HX, and the sums of squares that measure its rounding."""
        squares = np.asarray(_squares(matrix.held.x, self.bound))[: matrix.width]
        return self.between(matrix, np.eye(matrix.width)), squares


def across(matrix: ModelMatrix, work: Callable[[Any], T], jobs: Iterable[Any]) -> Iterator[T]:
    """`as_ready`; but devices that exchange sums must all take the programs in one order."""
    if matrix.placement.several:
        return (in_double(matrix.placement, work, job) for job in jobs)
    return as_ready(lambda job: jax.block_until_ready(work(job)), jobs)


Expand = Callable[[Floats | Array], Expansion]  # of a whole predictor: no offset is added to it


class Likelihood(ABC):
    """A family's log likelihood of the coefficients of one matrix."""

    @abstractmethod
    def step(self, origin: Point | None, coef: Floats, use_offset: bool = True) -> Point | None:
        """The value and the score; None if they overflow, or the step is plainly too long."""

    @abstractmethod
    def with_information(self, point: Point) -> Point:
        """The same point with its information, which it lacks."""

    @abstractmethod
    def largest_move(self, change: Floats) -> float:
        """The most that this change in the coefficients moves a row's predictor."""

    @abstractmethod
    def scores(self, coef: Floats) -> Floats:
        """As `Expansion.scores`."""

    def at(self, coef: Floats, use_offset: bool = True) -> Point:
        """The value and the score at any coefficients."""
        if (point := self.step(None, coef, use_offset)) is None:
            raise overflow()
        return point

    def skew(self, point: Point, directions: Floats) -> Floats:
        """The gradient of the information along each column of `directions`, summed."""
        raise NotImplementedError


class ThroughPredictor(Likelihood):
    """The chain rule, for any family. A point's state is its expansion.

    The matrix has the layout's own columns, and may have others `beside` them.
    """

    def __init__(self, expand: Expand, dense: Dense, matrix: ModelMatrix | None = None) -> None:
        self._expand, self._dense, self._matrix = expand, dense, matrix or dense

    @double_precision()
    def step(self, origin: Point | None, coef: Floats, use_offset: bool = True) -> Point | None:
        offset = self._dense.held_offset if use_offset else None
        eta = self._matrix.times(coef, offset=offset)
        if origin is not None and isinstance(origin.state, Expansion):
            expansion = origin.state.after(self._expand, eta, coef - origin.coef)
        else:
            expansion = self._expand(eta)
        if not np.isfinite(expansion.loglik):
            return None
        score = expansion.score(self._matrix)
        point = Point(coef, expansion.loglik, score, use_offset, expansion)
        return point if np.isfinite(score).all() else None

    @double_precision()
    def with_information(self, point: Point) -> Point:
        assert self._matrix is self._dense  # one beside it is too wide: see `Expansion.between`
        return point.informed(*point.state.information(self._dense))

    def largest_move(self, change: Floats) -> float:
        return float(np.abs(np.asarray(self._matrix.times(change))).max())

    @double_precision()
    def scores(self, coef: Floats) -> Floats:
        expansion: Expansion = self.at(coef).state
        return expansion.scores(self._dense)

    def skew(self, point: Point, directions: Floats) -> Floats:
        matrix, total = self._matrix, np.zeros(self._matrix.length)
        for lo in range(0, directions.shape[1], TOGETHER):
            some = directions[:, lo : lo + TOGETHER]
            along = partial(point.state.skew, matrix.times(some, TOGETHER))
            total += sum(map(np.asarray, across(matrix, along, range(some.shape[1]))))
        return matrix.transposed(total)


class Family(ABC):
    """Given the predictor and the weights, what is the log likelihood?"""

    relative = False  # whether adding a constant to a stratum's predictors changes nothing
    risk_sets = False  # whether it sets the events against those at risk at their times
    event_sums = False  # whether it is a sum over events, each against its risk set
    poisson = False  # whether a group's effect is as well determined as by a count of its events
    tail = 1.0  # about the least that Newton's step moves a predictor on its way to infinity
    quasi_newton = True  # whether, on many rows, the information costs much more than the score

    def sort(self, sample: Sample) -> SortedRows:
        """The order in which the rows are held."""
        return rows_by_stratum(sample)

    @abstractmethod
    def expand(self, layout: Layout) -> Expand:
        """Lay out the outcome once, for any number of predictors."""

    def without_firth(self) -> "Family":
        """The family itself, unless its expansions are `corrected`."""
        return self

    def likelihood(self, layout: Layout, expand: Callable[[], Expand]) -> Likelihood:
        """The route to the derivatives in the coefficients. `expand()` is this family's own."""
        return ThroughPredictor(expand(), layout.matrix)
