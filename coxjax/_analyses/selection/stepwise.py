"""The stepwise search: remove a term if one should go, else enter one, until neither happens."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from coxjax._analyses.selection.candidates import Candidates, Chosen, Submodel, log_p
from coxjax._analyses.selection.holding import refit
from coxjax._display import listed
from coxjax._fitted.distributions import Test, chi_squared_test

_TIED = 1e-8  # merits this close are equal, so that rounding never picks between twin terms


@dataclass(frozen=True)
class Rule:
    """When terms enter and leave: at two levels of p, or at a price for each degree of freedom."""

    direction: str  # "forward", "backward" or "both"
    enter: float
    stay: float
    price: float | None  # in units of −2 log likelihood; None to go by the levels


class Move(NamedTuple):
    """A term that might enter or leave, and the evidence for it."""

    place: int
    test_name: str
    test: Test


class Step(NamedTuple):
    """A move that was made, and the model after it."""

    action: str
    move: Move
    loglik: float
    df: int


class Search:
    """Runs on construction. `current` is then the chosen model, and `steps` the way to it."""

    def __init__(
        self,
        candidates: Candidates,
        rule: Rule,
        forced: Chosen,
        start: Chosen,
        on_refit: Callable[[], None],
    ) -> None:
        self.candidates, self.rule, self.forced = candidates, rule, forced
        self.steps: list[Step] = []
        self.cycle: str | None = None  # the term whose entry would have repeated a model
        self.doubts: dict[str, None] = {}  # an ordered set
        self._on_refit = on_refit
        self._logliks: dict[Chosen, float] = {}
        self.current = self._fit(start)
        self._visited = {start}
        while self._step():
            pass

    def entries(self) -> Iterator[tuple[int, Chosen]]:
        """The terms that may enter, each with any redundant terms that it needs and brings."""
        candidates, chosen = self.candidates, self.current.chosen
        for place in sorted(candidates.all - chosen):
            lacking = candidates.needs[place] - chosen
            if not lacking or candidates.rank(chosen | lacking) == candidates.rank(chosen):
                yield place, lacking

    def _step(self) -> bool:
        direction, chosen = self.rule.direction, self.current.chosen
        leaving = [] if direction == "forward" else self._removable()
        if self.current.estimate.redundant.any():
            rank = self.candidates.rank(chosen)
            for place in reversed(leaving):
                if self.candidates.rank(chosen - {place}) == rank:
                    self._make(_redundant(place))
                    return True
        entering = {} if direction == "backward" else dict(self.entries())
        if self.rule.price is None:
            move = self._weakest(leaving) or self._strongest(entering)
        else:
            move = self._cheapest(leaving, entering, self.rule.price)
        if move is None:
            return False
        if move.place in entering:
            # Removals alone cannot go on for ever, so only an entry need be held back.
            if chosen | entering[move.place] | {move.place} in self._visited:
                self.cycle = self.candidates.labels[move.place]
                return False
            for place in sorted(entering[move.place]):
                self._make(_redundant(place))
        self._make(move)
        return True

    def _removable(self) -> list[int]:
        chosen = self.current.chosen
        return sorted(chosen.difference(self.forced, *(self.candidates.needs[i] for i in chosen)))

    def _weakest(self, leaving: list[int]) -> Move | None:
        moves = self._testable(map(self._removal, leaving))
        return _best([(log_p(m.test), m) for m in reversed(moves) if m.test.p > self.rule.stay])

    def _strongest(self, entering: Iterable[int]) -> Move | None:
        test = self.current.score_test
        moves = self._testable(Move(place, "score", test(frozenset([place]))) for place in entering)
        return _best([(-log_p(m.test), m) for m in moves if m.test.p <= self.rule.enter])

    def _removal(self, place: int) -> Move:
        """The Wald statistic of an infinite coefficient is near 0, however strong the effect."""
        term = frozenset([place])
        if self.current.estimate.infinite[self.candidates.columns(term)].any():
            return Move(place, "score", self._fit(self.current.chosen - term).score_test(term))
        return Move(place, "wald", self.current.wald_test(place))

    def _cheapest(
        self, leaving: list[int], entering: dict[int, Chosen], price: float
    ) -> Move | None:
        chosen, rank = self.current.chosen, self.candidates.rank
        others = [(place, chosen - {place}, -1) for place in reversed(leaving)]
        others += [(place, chosen | lacking | {place}, 1) for place, lacking in entering.items()]
        gains, own = [], rank(chosen)
        for place, other, sign in others:
            if df := sign * (rank(other) - own):
                if other not in self._logliks:
                    self._fit(other)
                ratio = 2 * sign * (self._logliks[other] - self._logliks[chosen])
                if (gain := sign * (ratio - price * df)) > 0:
                    gains.append(
                        (gain, Move(place, "likelihood_ratio", chi_squared_test(ratio, df)))
                    )
        return _best(gains)

    def _testable(self, moves: Iterable[Move]) -> list[Move]:
        kept = []
        for move in moves:
            if move.test.df and math.isnan(move.test.p):
                self.doubts[
                    f"`{self.candidates.labels[move.place]}` could not be tested at some step, "
                    "as its variance was singular, and was left as it stood. Look for infinite "
                    "coefficients and nearly collinear columns."
                ] = None
            elif move.test.df:
                kept.append(move)
        return kept

    def _make(self, move: Move) -> None:
        action = "remove" if move.place in self.current.chosen else "enter"
        chosen = self.current.chosen ^ {move.place}
        self.current = self._fit(chosen)
        self._visited.add(chosen)
        self.steps.append(Step(action, move, self._logliks[chosen], self.candidates.rank(chosen)))

    def _fit(self, chosen: Chosen) -> Submodel:
        model = self.candidates.model
        estimate = refit(model, self.candidates.columns(chosen))
        if estimate.infinite.any():
            self.doubts[
                "A model on the way had infinite coefficients, for "
                f"{listed(model.names(estimate.infinite))}, so its tests are rough. No Wald test "
                "of an infinite coefficient was used. Merge sparse levels, or leave the term out."
            ] = None
        elif not estimate.converged:
            self.doubts[
                "A model on the way did not converge, so the choice may be wrong. Look for nearly "
                "collinear columns and extreme values."
            ] = None
        self._logliks[chosen] = estimate.loglik
        self._on_refit()
        return Submodel(self.candidates, chosen, estimate)


def _redundant(place: int) -> Move:
    return Move(place, "redundant", chi_squared_test(0, 0))


def _best(merits: list[tuple[float, Move]]) -> Move | None:
    """The first of the moves with the highest merit."""
    top = max((merit for merit, _ in merits), default=0.0)
    return next((move for merit, move in merits if merit >= top - _TIED * (1 + abs(top))), None)
