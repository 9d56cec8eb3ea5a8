"""Following the minimum from one λ to the next, by proximal quasi-Newton steps."""

from typing import NamedTuple

import numpy as np

from coxjax._engine.fitting import maximise
from coxjax._engine.likelihood import Expansion
from coxjax._penalties.net.curvature import Curvature, Square, Wide
from coxjax._penalties.net.problem import Problem
from coxjax._penalties.net.quadratic import minimise, violations
from coxjax._typing import Floats, Ints

_SLOPE, _STEP = 1e-7, 1e-6  # converged: no violation, and no next step, is larger than these
_ROUNDING = 1e-13
_FEWEST_ADMITTED = 32
_COLUMNS_PER_PASS = 16  # the information of this many more columns costs one more iteration
_LEAST_L1_RATIO = 1e-3  # no λ empties a ridge, so its grid begins as if it had this much lasso


class State(NamedTuple):
    """The likelihood at some coefficients. Vectors cover the columns in play."""

    coef: Floats
    eta: Floats
    spot: Expansion
    residuals: Floats
    score: Floats


class Solver:
    """Starts with only the unpenalised columns fitted, and brings others into play as needed."""

    def __init__(self, problem: Problem, max_iter: int) -> None:
        self.problem, self._max_iter = problem, max_iter
        null = maximise(problem.likelihood, init=None, max_iter=100)
        self.infinite, self.redundant = problem.free[null.infinite], problem.free[null.redundant]
        self.columns: Ints = problem.free[~null.redundant]
        self._waiting = problem.usable & (problem.penalty.factors > 0)
        self._room = self._x = problem.x[self.columns]
        self.state = self._state(null.coef[~null.redundant])
        self._score = problem.x @ self.state.residuals  # of all columns, at the last check
        waiting, ratio = self._waiting, max(problem.penalty.l1_ratio, _LEAST_L1_RATIO)
        pull = np.abs(self._score[waiting])
        pull[pull < _ROUNDING] = 0
        self.largest = float((pull / problem.slope[waiting]).max(initial=0)) / ratio
        self._lambda, self._left = self.largest, max_iter  # iterations left at this λ
        self._before: tuple[float, State] | None = None
        self._curvature: Curvature = Square(problem, self.state.spot, np.empty(0, int))
        self._refresh()

    def solve(self, lam: float) -> bool:
        """Move `state` to the minimum at `lam`, and tell whether it got there."""
        origin = self._lambda, self.state
        self._admit(2 * lam - self._lambda if lam > self._lambda / 2 else lam)  # the strong rule
        self._extrapolate(lam)
        self._left = self._max_iter
        while converged := self._descend(lam):
            if self._waiting.any():
                self._score = self.problem.x @ self.state.residuals
            if not self._admit(lam):
                break
        self._before, self._lambda = origin, lam
        return converged

    def _state(self, coef: Floats) -> State:
        eta = coef @ self._x
        spot = self.problem.at(eta)
        residuals = self.problem.residuals(spot)
        return State(coef, eta, spot, residuals, self._x @ residuals)

    def _penalties(self, lam: float) -> tuple[Floats, Floats]:
        return lam * self.problem.l1[self.columns], lam * self.problem.l2[self.columns]

    def _admit(self, lam: float) -> bool:
        """Bring in the columns that would leave 0 at `lam`; if they are many, the keenest."""
        problem, known = self.problem, len(self.columns)
        new = np.flatnonzero(self._waiting & (np.abs(self._score) >= lam * problem.l1))
        if not len(new):
            return False
        if known > len(problem.x) / 2:  # checking on the rest would cost as much as having them
            new = np.flatnonzero(self._waiting)
        elif problem.penalty.l1_ratio:
            keenest = np.argsort(-np.abs(self._score[new]) / problem.l1[new], kind="stable")
            new = new[keenest[: max(_FEWEST_ADMITTED, np.count_nonzero(self.state.coef))]]
        self._waiting[new], self.columns = False, np.append(self.columns, new)
        if len(self.columns) > len(self._room):
            self._room = np.empty((min(4 * len(self.columns), len(problem.x)), problem.x.shape[1]))
            self._room[:known] = self._x
        self._x = self._room[: len(self.columns)]
        self._x[known:] = problem.x[new]
        self.state = self._widened(self.state)
        if self._is_wide() and not isinstance(self._curvature, Wide):
            self._refresh()
        else:
            self._curvature.extend(self._x)
        return True

    def _widened(self, state: State) -> State:
        new = self._x[len(state.coef) :]
        return state._replace(
            coef=np.append(state.coef, np.zeros(len(new))),
            score=np.append(state.score, new @ state.residuals),
        )

    def _is_wide(self) -> bool:
        """A lasso keeps fewer columns than rows, but a ridge may keep them all."""
        count, rows = self._x.shape
        return self.problem.penalty.l1_ratio < 1 and count > max(3 * rows, 256)

    def _refresh(self) -> None:
        """Take the information afresh, at the present coefficients."""
        old, problem, spot = self._curvature, self.problem, self.state.spot
        order = old.order if isinstance(old, Square) else np.empty(0, int)
        self._curvature = Wide(problem, spot) if self._is_wide() else Square(problem, spot, order)
        self._curvature.extend(self._x)
        self._taken_at, self._spent = spot, 0

    def _extrapolate(self, lam: float) -> None:
        """Take a first step that allows for the error which the information made on the last."""
        if self._before is None or not len(self.columns):
            return
        last, before, now = self._before[0], self._widened(self._before[1]), self.state
        if not 0 < self._lambda - lam < 2 * (last - self._lambda):
            return
        error = now.score - before.score + self._curvature.times(now.coef - before.coef)
        l1, l2 = self._penalties(lam)
        slope = now.score - l2 * now.coef + error * (self._lambda - lam) / (last - self._lambda)
        self._try(minimise(self._curvature, now.coef, slope, l1, l2), l1, l2, 0.0)

    def _descend(self, lam: float) -> bool:
        """Minimise over the columns in play.

        The information is taken again when it fails, or when the iterations since it was last
        taken have cost as much as taking it.
        """
        if not len(self.columns):
            return True
        l1, l2 = self._penalties(lam)
        last, taken = np.inf, 0
        while True:
            coef = self.state.coef
            slope = self.state.score - l2 * coef
            worst = violations(coef, slope, l1).max()
            dear = self._spent > min(self._x.shape) / _COLUMNS_PER_PASS
            if (worst > _SLOPE and dear) or worst > 0.7 * last:
                self._refresh()
            target = minimise(self._curvature, coef, slope, l1, l2)
            if worst < _ROUNDING or (worst < _SLOPE and np.abs(target - coef).max() < _STEP):
                return True
            if not self._left:
                return False
            fresh = self._taken_at is self.state.spot
            if not self._search(target, slope, l1, l2):
                if fresh:
                    return False
                self._refresh()
            last, taken, self._left = worst, taken + 1, self._left - 1
            self._spent += taken > 2

    def _search(self, target: Floats, slope: Floats, l1: Floats, l2: Floats) -> bool:
        """Move towards `target`, halving the step until it gains a share of what it promises."""
        coef = self.state.coef
        promise = slope @ (target - coef) - l1 @ (np.abs(target) - np.abs(coef))
        for length in 0.5 ** np.arange(50):
            if self._try(coef + length * (target - coef), l1, l2, 1e-4 * length * promise):
                return True
        return False

    @np.errstate(over="ignore", invalid="ignore")  # a step that overflows is refused
    def _try(self, coef: Floats, l1: Floats, l2: Floats, gain: float) -> bool:
        def objective(state: State) -> float:
            penalty = l1 @ np.abs(state.coef) + l2 @ state.coef**2 / 2
            return float(penalty - state.spot.loglik / self.problem.events)

        trial, now = self._state(coef), objective(self.state)
        accepted = -np.inf < objective(trial) <= now - gain + 100 * _ROUNDING * (1 + abs(now))
        if accepted:
            self.state = trial
        return accepted
