"""The backend whose blocks are in a scratch file."""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple, Self

import numpy as np

from coxjax._engine import Cox, Objective
from coxjax._engine.backends import passes
from coxjax._engine.backends.blocks import Blocks
from coxjax._engine.backends.passes import Pass
from coxjax._engine.likelihood import Layout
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


class _Totals(NamedTuple):
    """What an objective reads of sorted rows that are elsewhere."""

    length: int
    events: float
    deaths: float
    staying: None = None


class Files:
    """Sorted chunks whose tied times are equal, cut into blocks. Leaving `with` frees its disk.

    The form of the sums that survives any risks needs all the rows at once. This one moves to it
    if they fit in memory and no other process holds any, and otherwise refuses.
    """

    in_memory = False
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
        self.stored = Stored(chunks, ties, length, self._shelf, team)
        self._ties, self.team = ties, team

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._shelf.remove()

    def objective(self, sample: Any = None) -> Objective:
        """Cox's likelihood over these blocks. A penalised fit reads its terms in `sample`."""
        total = self.stored.total
        parts: Any = (
            sample,
            _Totals(int(total.length), total.events, total.deaths),
            self.stored.rows,
        )
        return Objective(Cox(self._ties), Layout(*parts, backend=self))  # type: ignore[misc]

    def blocks(self, *cut_already: Any) -> Blocks:
        return self.stored.blocks

    def stable(self, rows: Any, matrix: Any, tied: Any, coef: Floats) -> Blocks:
        if self.team.size > 1 or not fits_in_memory(self.stored):
            raise self._refusal(coef)
        self.stored = Whole(self.stored)
        return self.stored.blocks

    def evaluate(self, blocks: Blocks, coef: Floats, use_offset: bool, keep: bool) -> Pass | None:
        return passes.evaluate(blocks, coef, use_offset, keep)

    def curvature(self, done: Pass) -> tuple[Floats, Floats]:
        return passes.curvature(done)

    def largest_move(self, blocks: Blocks, change: Floats) -> float:
        return max(self.team.collect(passes.largest_move(blocks, change)))

    def scores_from_later(self, done: Pass) -> Floats:
        """What `relay_scores` must be handed after the last of these blocks."""
        return np.zeros((3, done.carries.columns.shape[2]))

    def _refusal(self, coef: Floats) -> DataError:
        fault = "their sums overflow"
        if self.stored.blocks.signed:
            fault = f"rows that leave the risk set dwarf those that stay, or {fault}"
        advice = "Look for extreme values among the covariates, the offset, the weights and init."
        moves = np.abs(coef * self.stored.rows.reach)[: len(self.names)]
        if moves.max(initial=0) > _SUSPECT_MOVE:
            j = int(moves.argmax())
            advice = (
                f"The coefficient of `{self.names[j]}` had reached {coef[j]:.3g}. It may "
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
    sample: Any = None,
    kind: type[Files] = Files,
) -> Iterator[Objective]:
    """Sort this process's share of the files into blocks. `cluster` replaces the design's."""
    chunks: Any = tied_chunks(design, scratch, share=(team.rank, team.size), cluster=cluster)
    length = design.n_rows * (1 + design.has_start)
    with closing(chunks):
        files = kind(chunks, ties, scratch, length=length, team=team)
    files.names = design.names
    with files:
        yield files.objective(sample)


def files_of(objective: Objective) -> Files:
    """The backend of a streamed objective."""
    assert isinstance(objective.backend, Files)
    return objective.backend
