"""The engine's likelihood, over blocks in a scratch file."""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any, Self

import numpy as np

from coxjax._engine.likelihood import Likelihood
from coxjax._engine.passes import Point
from coxjax._errors import DataError
from coxjax._streaming.blocks import Stored
from coxjax._streaming.blocks_shelf import Shelf
from coxjax._streaming.blocks_whole import Whole, fits_in_memory
from coxjax._streaming.design import ScannedDesign
from coxjax._streaming.scratch import Scratch
from coxjax._streaming.share import ALONE, Team
from coxjax._streaming.sorting import SortedChunk
from coxjax._streaming.times import tied_chunks
from coxjax._typing import Floats

_SUSPECT_MOVE = 5.0  # of the linear predictor by one column, for that column to be named


class StreamedLikelihood(Likelihood):
    """The likelihood of sorted chunks whose tied times are equal. Leaving `with` frees its disk.

    The form of the sums that survives any risks needs all the rows at once. This one moves to it
    if they fit in memory and no other process holds any, and otherwise refuses.
    """

    holds_rows = False
    names: tuple[str, ...] = ()  # of the columns, for messages

    def __init__(
        self,
        chunks: Iterable[SortedChunk],
        ties: str,
        scratch: Scratch,
        *,
        length: int,
        team: Team = ALONE,
    ) -> None:
        """`length`, roughly that of the team's stream, only sets the size of the blocks."""
        self._shelf = Shelf(scratch.path("blocks"))
        self.stored = stored = Stored(chunks, ties, length, self._shelf, team)
        self.ties, self.team, self.width = ties, team, len(stored.rows.reach)
        self.centres, self.offset_centre = stored.rows.centres, stored.rows.offset_centre
        self.events = stored.total.events
        self.unit = self.events / stored.total.deaths if stored.total.deaths else 1.0
        self._blocks, self._checked, self._trusted = stored.blocks, None, None
        self._first: Point | None = None
        self._latest: Floats = np.zeros(self.width)  # the coefficients that a refusal is about

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._shelf.remove()

    @property
    def length(self) -> int:
        return int(self.stored.total.length)

    @property
    def deaths(self) -> float:
        return self.stored.total.deaths

    @property
    def reach(self) -> Floats:
        return self.stored.rows.reach

    @property
    def has_offset(self) -> bool:
        return self.stored.rows.has_offset

    def at(self, coef: Floats, *, use_offset: bool = True) -> Point:
        """Passes are dear, so the first point with an information is kept for the score test."""
        first = self._first
        if first and first.use_offset == use_offset and np.array_equal(first.coef, coef):
            return first
        self._latest = coef
        return super().at(coef, use_offset=use_offset)

    def curve(self, point: Point) -> Point:
        self._latest = point.coef
        point = super().curve(point)
        if point.blocks is self._blocks:
            self._first = self._first or point
        return point

    def _stabilise(self) -> None:
        if self._blocks.shifted:
            return
        if self.team.size > 1 or not fits_in_memory(self.stored):
            raise self._refusal()
        self.stored = Whole(self.stored)
        self._blocks, self._first, self._checked = self.stored.blocks, None, None

    def _refusal(self) -> DataError:
        fault = "their sums overflow"
        if self._blocks.signed:
            fault = f"rows that leave the risk set dwarf those that stay, or {fault}"
        advice = "Look for extreme values among the covariates, the offset, the weights and init."
        moves = np.abs(self._latest * self.reach)[: len(self.names)]
        if moves.max(initial=0) > _SUSPECT_MOVE:
            j = int(moves.argmax())
            advice = (
                f"The coefficient of `{self.names[j]}` had reached {self._latest[j]:.3g}. It may "
                "be infinite, as when a covariate orders the events perfectly: if so, drop the "
                "term or put it in a ridge(). Otherwise look for extreme values in it, and in init."
            )
        return DataError(
            f"The risks are too far apart for a streamed fit: {fault}. {advice} A fit to a table "
            "in memory has no such limit."
        )


@contextmanager
def streamed(
    design: ScannedDesign,
    ties: str,
    scratch: Scratch,
    *,
    team: Team = ALONE,
    cluster: str | None = None,
    kind: type[StreamedLikelihood] = StreamedLikelihood,
) -> Iterator[StreamedLikelihood]:
    """Sort this process's share of the files into blocks. `cluster` replaces the design's."""
    chunks: Any = tied_chunks(design, scratch, share=(team.rank, team.size), cluster=cluster)
    length = design.n_rows * (1 + design.has_start)
    with closing(chunks):
        likelihood = kind(chunks, ties, scratch, length=length, team=team)
    likelihood.names = design.names
    with likelihood:
        yield likelihood
