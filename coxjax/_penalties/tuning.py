"""The one outer loop, which chooses how strongly each term is penalised.

Every term is tuned through a *variance*: θ for a frailty, and 1/λ for the penalty λ·b′Pb/2. So a
term's degrees of freedom rise with it. The search is in its logarithm, one term at a time, and
goes round until none moves.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from coxjax._display import number
from coxjax._formulas.penalised import Tuning
from coxjax._penalties.searches import Curve, highest, root
from coxjax._typing import Floats

_ROUNDS = 50
_DF_MET, _DF_MISSED = 1e-6, 5e-4


class Solution(Protocol):
    """An inner fit at given variances. A term is named by its place among the dials."""

    @property
    def loglik(self) -> float:
        """The log partial likelihood, without any penalty. NaN if the fit failed."""

    def df(self, term: int) -> float:
        """The term's effective degrees of freedom. Asked only of "df", "aic" and "caic" terms."""

    def equation(self, term: int) -> float:
        """An "ml" or "reml" term's estimating equation: positive if its variance should rise."""


S = TypeVar("S", bound=Solution)


@dataclass(frozen=True)
class Dial:
    """One term's variance, and where to look for it."""

    label: str
    tuning: Tuning
    start: float  # the variance itself if the tuning is "fixed", and then possibly 0 or infinite
    low: float = 1e-8
    high: float = 1e3
    vanishes: bool = False  # whether an answer at `low` means a variance of exactly 0
    tolerance: float = 1e-6  # on the logarithm of an "ml" or "reml" variance


class Tuned(NamedTuple, Generic[S]):
    """The chosen variances, the fit there, and a sentence for each choice that failed."""

    variances: Floats
    solution: S
    failures: tuple[str, ...]


def tune(
    dials: Sequence[Dial], solve: Callable[[Floats], S], events: float, *, scan: bool = True
) -> Tuned[S]:
    """Meet every dial's rule at once.

    `solve(variances)` should start from where its last call ended. `events` is the sample size of
    the corrected AIC. Without `scan`, AIC climbs only the peak on which it starts.
    """
    loop = _Loop(dials, solve, events)
    free = [j for j, dial in enumerate(dials) if dial.tuning.method != "fixed"]
    failures: dict[int, str | None] = {}
    settled = 0  # how many terms in a row have been content with the others' variances
    for turn in range(_ROUNDS * len(free)):
        j = free[turn % len(free)]
        before = loop.variances[j]
        failures[j] = loop.adjust(j, scan and turn < 2 * len(free))
        moved = abs(loop.variances[j] - before) > 10 * dials[j].tolerance * before
        settled = 1 if moved else settled + 1
        if settled == len(free):
            break
    messages = [message for message in failures.values() if message]
    if settled < len(free):
        labels = ", ".join(dials[j].label for j in free)
        messages.append(
            f"The search for theta did not settle: {labels} keep undoing each other's choice. "
            "Give theta for some of them."
        )
    return Tuned(loop.variances, loop.at(loop.variances), tuple(messages))


def corrected(df: float, events: float) -> float:
    """What the corrected AIC charges for `df`, after Hurvich, Simonoff and Tsai."""
    return (df + 1) / (1 - (df + 2) / events) - 1 if df + 2 < events else math.inf


class _Loop(Generic[S]):
    def __init__(self, dials: Sequence[Dial], solve: Callable[[Floats], S], events: float) -> None:
        self.dials, self.solve, self.events = dials, solve, events
        self.variances = np.array([dial.start for dial in dials], float)
        self._last: tuple[Floats, S] | None = None

    def at(self, variances: Floats) -> S:
        if self._last is None or not np.allclose(self._last[0], variances, rtol=1e-14, atol=0):
            self._last = variances.copy(), self.solve(variances.copy())
        return self._last[1]

    def adjust(self, j: int, scan: bool) -> str | None:
        """Set one variance by its rule. Say so if the rule cannot be met."""
        dial, method = self.dials[j], self.dials[j].tuning.method
        span = math.log(dial.low), math.log(dial.high)
        start = math.log(min(max(self.variances[j], dial.low), dial.high))
        if method == "df":
            return self._meet_df(j, start, span)
        if method in ("aic", "caic"):
            place, found = highest(self._along(j, self._criterion(method)), start, span, scan)
        else:
            equation = self._along(j, lambda solution: solution.equation(j))
            place, found = root(equation, start, span, width=dial.tolerance)
            found = found or place == span[0]
        self.variances[j] = 0.0 if dial.vanishes and place == span[0] else math.exp(place)
        if found:
            return None
        return (
            f"No best theta was found for {dial.label}: the fit reported is where the search "
            "stopped. The data may be too few to choose it. Give theta or df."
        )

    def _meet_df(self, j: int, start: float, span: tuple[float, float]) -> str | None:
        dial, target = self.dials[j], self.dials[j].tuning.value
        assert target is not None
        short = self._along(j, lambda solution: target - solution.df(j))
        place, _ = root(short, start, span, height=_DF_MET)
        self.variances[j] = math.exp(place)
        if abs(missed := short(place)) <= _DF_MISSED:
            return None
        if math.isnan(missed):
            return f"The search for the theta of {dial.label} stopped at a fit that failed."
        return (
            f"No theta gives {dial.label} {target:g} degrees of freedom in these data: the fit "
            f"reported has {number(target - missed)}. Ask for {'fewer' if missed > 0 else 'more'}."
        )

    def _criterion(self, method: str) -> Callable[[S], float]:
        """The terms that AIC tunes share one criterion, so that each one's move helps them all."""
        terms = [j for j, dial in enumerate(self.dials) if dial.tuning.method in ("aic", "caic")]

        def criterion(solution: S) -> float:
            df = sum(solution.df(j) for j in terms)
            return solution.loglik - (corrected(df, self.events) if method == "caic" else df)

        return criterion

    def _along(self, j: int, measure: Callable[[S], float]) -> Curve:
        def curve(place: float) -> float:
            variances = self.variances.copy()
            variances[j] = math.exp(place)
            return float(measure(self.at(variances)))

        return curve
