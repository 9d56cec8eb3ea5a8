"""A whole path, its cross-validation, and the record of both."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax._design import Recipe
from coxjax._design.sample import Sample
from coxjax._display import counted, listed
from coxjax._engine.devices import double_precision
from coxjax._errors import DataError, listing
from coxjax._penalties.net.solver import NetPenalty, ProximalSteps, ScaledModel
from coxjax._tables.factors import Groups
from coxjax._typing import Bools, Floats, Ints

SATURATED = 0.99  # of the deviance explained
_LONGEST_STRIDE = 0.3  # a λ below this share of the last is reached by way of others


@dataclass(frozen=True)
class Folds:
    """A fold for each row, except that the copies of a repeated row may go to several."""

    labels: pd.Index
    codes: Ints
    copies: Floats
    cluster: str | None
    split: tuple[Ints, Ints] | None = None  # some rows, and their copies in each fold

    def held(self, k: int) -> Floats:
        """How many copies of each row fold `k` holds."""
        held = self.copies * (self.codes == k)
        if self.split is not None:
            held[self.split[0]] = self.split[1][:, k]
        return held


def drawn_folds(sample: Sample, count: int, rng: np.random.Generator) -> Folds:
    """Deal the clusters, or else the rows, at random: first those with an event, then the rest."""
    cluster, copies = sample.cluster, sample.copies
    unit = np.arange(len(copies)) if cluster is None else cluster.codes
    has_event = np.bincount(unit, sample.event) > 0
    units = round(copies.sum()) if cluster is None else len(has_event)
    if count > units:
        noun = "row" if cluster is None else "cluster"
        raise DataError(f"folds={count:,} is more than the {counted(units, noun)}. Use fewer.")
    order = rng.permutation(len(has_event))
    order = order[np.argsort(~has_event[order], kind="stable")]
    codes, labels = (np.argsort(order) % count)[unit], pd.RangeIndex(1, count + 1)
    if cluster is not None:
        return _checked(sample, Folds(labels, codes, copies, cluster.name))
    repeated = np.flatnonzero(copies > 1)
    shares = rng.multinomial(copies[repeated].astype(np.int64), np.full(count, 1 / count))
    return _checked(sample, Folds(labels, codes, copies, None, (repeated, shares)))


def given_folds(sample: Sample, groups: Groups) -> Folds:
    """The user's folds, which must keep each cluster whole."""
    cluster = sample.cluster
    if cluster is not None:
        fold = np.zeros(len(cluster.labels), int)
        fold[cluster.codes] = groups.codes
        spanning = np.unique(cluster.codes[fold[cluster.codes] != groups.codes])
        if len(spanning):
            raise DataError(
                f"`{groups.name}` splits clusters of `{cluster.name}`: "
                f"{listing(cluster.labels[spanning])}. Put all of a cluster's rows in one fold."
            )
    name = None if cluster is None else cluster.name
    return _checked(sample, Folds(groups.labels, groups.codes, sample.copies, name))


def _checked(sample: Sample, folds: Folds) -> Folds:
    for k, label in enumerate(folds.labels):
        if not (folds.copies - folds.held(k))[sample.event].any():
            raise DataError(
                f"Fold {label} holds every event, which leaves nothing to fit without it. "
                "Cross-validation needs events in at least two folds."
            )
    return folds


class Grid(NamedTuple):
    """λs in equal ratios, from the least that keeps every penalised coefficient at 0."""

    length: int
    min_ratio: float | None


@dataclass(frozen=True)
class Validation:
    """The cross-validated log partial likelihood at each λ."""

    folds: int
    cluster: str | None
    loglik: Floats
    se: Floats
    converged: Bools  # in every fold


@dataclass(frozen=True)
class Path:
    """The minimum at each λ, in the data's units."""

    lambdas: Floats
    coefs: Floats
    loglik: Floats
    explained: Floats  # the share of the deviance
    converged: Bools
    redundant: Ints  # unpenalised columns that are held at 0
    cut_short: bool  # a default grid ended where it saturated
    validation: Validation | None

    def chosen(self) -> tuple[int, int]:
        """The places of the best λ, and of the largest within one standard error of it."""
        assert self.validation is not None
        order = np.argsort(-self.lambdas, kind="stable")
        loglik, se = self.validation.loglik[order], self.validation.se[order]
        best = int(loglik.argmax())
        return int(order[best]), int(order[np.argmax(loglik >= loglik[best] - se[best])])


def fit_path(
    sample: Sample,
    ties: str,
    penalty: NetPenalty,
    lambdas: Floats | Grid,
    *,
    max_iter: int,
    folds: Folds | None = None,
    on_step: Callable[[], None] = lambda: None,
) -> Path:
    """Solve at each λ, from the largest down. Results are in the order of `lambdas`."""
    with double_precision():
        model = ScaledModel(sample, ties, penalty)
        steps = _started(model, max_iter, "")
        values = _grid(steps, lambdas) if isinstance(lambdas, Grid) else lambdas
        null = model.loglik(steps.matrix, np.zeros(steps.matrix.width))
        room = model.saturated() - null
        room = room if room > 1e-10 * model.events else np.inf
        coefs = np.zeros((len(values), model.matrix.width))
        loglik, converged = np.zeros(len(values)), np.zeros(len(values), bool)
        kept = slice(None)
        for i, done in _follow(steps, values):
            coefs[i, steps.columns] = steps.point.coef / model.spread[steps.columns]
            loglik[i], converged[i] = steps.point.loglik, done
            on_step()
            if isinstance(lambdas, Grid) and loglik[i] - null > SATURATED * room:
                kept = slice(i + 1)
                break
        redundant = steps.redundant
        del steps  # its copy of the columns
        return Path(
            values[kept],
            coefs[kept],
            loglik[kept],
            (loglik[kept] - null) / room,
            converged[kept],
            redundant,
            len(values[kept]) < len(values),
            None if folds is None else _validate(model, values[kept], folds, max_iter, on_step),
        )


def _started(model: ScaledModel, max_iter: int, where: str) -> ProximalSteps:
    steps = ProximalSteps(model, max_iter)
    if len(steps.infinite):
        names = listed([model.sample.names[j] for j in steps.infinite])
        raise DataError(
            f"{where}{names} would have an infinite coefficient at every lambda: the likelihood "
            "keeps rising as it grows, and it has no penalty. Penalise it, or merge sparse levels."
        )
    return steps


def _grid(steps: ProximalSteps, grid: Grid) -> Floats:
    if not steps.largest:
        raise DataError(
            "Every penalised coefficient is 0 at any lambda, so there is no path: the penalised "
            "columns are constant within the risk sets, or add nothing to the unpenalised ones."
        )
    model = steps.model
    ratio = grid.min_ratio or (1e-2 if model.n < model.matrix.width else 1e-4)
    return steps.largest * np.geomspace(1, ratio, grid.length)


def _follow(steps: ProximalSteps, lambdas: Floats) -> Iterator[tuple[int, bool]]:
    """Solve at each λ, and give its place and whether it converged."""
    last = steps.largest
    for i in np.argsort(-lambdas, kind="stable"):
        while (last := last * _LONGEST_STRIDE) > max(lambdas[i], 1e-8 * steps.largest):
            steps.solve(last)
        last = min(float(lambdas[i]), steps.largest)
        yield int(i), steps.solve(float(lambdas[i]))


def _validate(
    model: ScaledModel, lambdas: Floats, folds: Folds, max_iter: int, on_step: Callable[[], None]
) -> Validation:
    """Verweij and van Houwelingen's Σ l(b₋ₖ) − l₋ₖ(b₋ₖ), where ₋ₖ means without fold k.

    Its standard error is that of a ratio estimate: from how far each fold's term lies from its
    events' share of the sum.
    """
    count = len(folds.labels)
    terms, events = np.empty((count, len(lambdas))), np.empty(count)
    converged = np.ones(len(lambdas), bool)
    for k, label in enumerate(folds.labels):
        training = model.without(folds.held(k))
        steps = _started(training, max_iter, f"Without fold {label}, ")
        events[k] = model.events - training.events
        for i, done in _follow(steps, lambdas):
            terms[k, i] = model.loglik(steps.matrix, steps.point.coef) - steps.point.loglik
            converged[i] &= done
            on_step()
    total = terms.sum(axis=0)
    squares = ((terms - np.outer(events / model.events, total)) ** 2).sum(axis=0)
    se = np.sqrt(squares * count / (count - 1))
    return Validation(count, folds.cluster, total, se, converged)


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
