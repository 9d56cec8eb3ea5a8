"""A whole path, and its cross-validation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coxjax._design.sample import Sample
from coxjax._display import listed
from coxjax._engine.devices import double_precision
from coxjax._errors import DataError
from coxjax._penalties.net.folds import Folds
from coxjax._penalties.net.problem import NetPenalty, Problem
from coxjax._penalties.net.solver import Solver
from coxjax._typing import Bools, Floats, Ints

SATURATED = 0.99  # of the deviance explained
_LONGEST_STRIDE = 0.3  # a λ below this share of the last is reached by way of others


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
        problem = Problem(sample, ties, penalty)
        solver = _solver(problem, max_iter, "")
        values = _grid(solver, lambdas) if isinstance(lambdas, Grid) else lambdas
        null = problem.at(np.zeros(len(sample.stop))).loglik
        room = problem.saturated() - null
        room = room if room > 1e-10 * problem.events else np.inf
        coefs = np.zeros((len(values), len(problem.x)))
        loglik, converged = np.zeros(len(values)), np.zeros(len(values), bool)
        kept = slice(None)
        for i, done in _follow(solver, values):
            coefs[i, solver.columns] = solver.state.coef / problem.spread[solver.columns]
            loglik[i], converged[i] = solver.state.spot.loglik, done
            on_step()
            if isinstance(lambdas, Grid) and loglik[i] - null > SATURATED * room:
                kept = slice(i + 1)
                break
        redundant = solver.redundant
        del solver  # its copy of the columns
        return Path(
            values[kept],
            coefs[kept],
            loglik[kept],
            (loglik[kept] - null) / room,
            converged[kept],
            redundant,
            len(values[kept]) < len(values),
            None if folds is None else _validate(problem, values[kept], folds, max_iter, on_step),
        )


def _solver(problem: Problem, max_iter: int, where: str) -> Solver:
    solver = Solver(problem, max_iter)
    if len(solver.infinite):
        names = listed([problem.sample.names[j] for j in solver.infinite])
        raise DataError(
            f"{where}{names} would have an infinite coefficient at every lambda: the likelihood "
            "keeps rising as it grows, and it has no penalty. Penalise it, or merge sparse levels."
        )
    return solver


def _grid(solver: Solver, grid: Grid) -> Floats:
    if not solver.largest:
        raise DataError(
            "Every penalised coefficient is 0 at any lambda, so there is no path: the penalised "
            "columns are constant within the risk sets, or add nothing to the unpenalised ones."
        )
    problem = solver.problem
    ratio = grid.min_ratio or (1e-2 if problem.n < len(problem.x) else 1e-4)
    return solver.largest * np.geomspace(1, ratio, grid.length)


def _follow(solver: Solver, lambdas: Floats) -> Iterator[tuple[int, bool]]:
    """Bring the solver to each λ, and give its place and whether it converged."""
    last = solver.largest
    for i in np.argsort(-lambdas, kind="stable"):
        while (last := last * _LONGEST_STRIDE) > max(lambdas[i], 1e-8 * solver.largest):
            solver.solve(last)
        last = min(float(lambdas[i]), solver.largest)
        yield int(i), solver.solve(float(lambdas[i]))


def _validate(
    problem: Problem, lambdas: Floats, folds: Folds, max_iter: int, on_step: Callable[[], None]
) -> Validation:
    """Verweij and van Houwelingen's Σ l(b₋ₖ) − l₋ₖ(b₋ₖ), where ₋ₖ means without fold k.

    Its standard error is that of a ratio estimate: from how far each fold's term lies from its
    events' share of the sum.
    """
    count = len(folds.labels)
    terms, events = np.empty((count, len(lambdas))), np.empty(count)
    converged = np.ones(len(lambdas), bool)
    for k, label in enumerate(folds.labels):
        training = problem.without(folds.held(k))
        solver = _solver(training, max_iter, f"Without fold {label}, ")
        events[k] = problem.events - training.events
        for i, done in _follow(solver, lambdas):
            terms[k, i] = problem.at(solver.state.eta).loglik - solver.state.spot.loglik
            converged[i] &= done
            on_step()
    total = terms.sum(axis=0)
    squares = ((terms - np.outer(events / problem.events, total)) ** 2).sum(axis=0)
    se = np.sqrt(squares * count / (count - 1))
    return Validation(count, folds.cluster, total, se, converged)
