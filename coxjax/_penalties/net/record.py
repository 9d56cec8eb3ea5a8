"""A path with all that describes it, apart from its rows."""

from dataclasses import dataclass

from coxjax._design import Recipe, Sample
from coxjax._penalties.net.path import Path
from coxjax._penalties.net.problem import NetPenalty


@dataclass(frozen=True, eq=False)
class PathRecord:
    """Enough to print a path and to predict from it."""

    path: Path
    recipe: Recipe
    names: tuple[str, ...]
    ties: str
    penalty: NetPenalty
    max_iter: int
    n: int  # this and the next count frequencies
    n_events: int
    n_dropped: int
    strata_name: str | None
    weighted: bool
    notes: tuple[str, ...]


def recorded(
    path: Path, sample: Sample, recipe: Recipe, ties: str, penalty: NetPenalty, max_iter: int
) -> PathRecord:
    copies = sample.copies
    return PathRecord(
        path=path,
        recipe=recipe,
        names=sample.names,
        ties=ties,
        penalty=penalty,
        max_iter=max_iter,
        n=round(copies.sum()),
        n_events=round(copies[sample.event].sum()),
        n_dropped=int(sample.n_dropped),
        strata_name=None if sample.strata is None else sample.strata.name,
        weighted=sample.weights is not None,
        notes=sample.notes,
    )
