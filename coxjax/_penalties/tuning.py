"""The one outer loop, which chooses how strongly each term is penalised.

Every term is tuned through a *variance*: θ for a frailty, and 1/λ for the penalty λ·b′Pb/2. So a
term's degrees of freedom rise with it. The search is in its logarithm, one term at a time, and
goes round until none moves. Every value along the way costs a fit.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from coxjax._display import number
from coxjax._formulas.penalised import Tuning
from coxjax._typing import Floats

_ROUNDS = 50
_DF_MET, _DF_MISSED = 1e-6, 5e-4
_SPACING = 1.0  # a direction's df is a logistic curve in the logarithm, so no peak is narrower
_HOPELESS = 50.0  # a fall in the criterion that no later peak makes good
_LEVEL = 1e-8  # differences in the criterion below this are the inner solver's


Curve = Callable[[float], float]


class InnerFit(Protocol):
    """An inner fit at given variances. A term is named by its place in `smoothing`."""

    @property
    def loglik(self) -> float:
        """The log partial likelihood, without any penalty. NaN if the fit failed."""

    def df(self, term: int) -> float:
        """The term's effective degrees of freedom. Asked only of "df", "aic" and "caic" terms."""

    def equation(self, term: int) -> float:
        """An "ml" or "reml" term's estimating equation: positive if its variance should rise."""


S = TypeVar("S", bound=InnerFit)


@dataclass(frozen=True)
class Smoothing:
    """A smoothing own: one term's variance, and where to look for it."""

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
    smoothing: Sequence[Smoothing],
    solve: Callable[[Floats], S],
    events: float,
    *,
    scan: bool = True,
) -> Tuned[S]:
    """Meet every term's rule at once.

    `solve(variances)` should start from where its last call ended. `events` is the sample size of
    the corrected AIC. Without `scan`, AIC climbs only the peak on which it starts.
    """
    loop = _Loop(smoothing, solve, events)
    free = [j for j, own in enumerate(smoothing) if own.tuning.method != "fixed"]
    failures: dict[int, str | None] = {}
    settled = 0  # how many terms in a row have been content with the others' variances
    for turn in range(_ROUNDS * len(free)):
        j = free[turn % len(free)]
        before = loop.variances[j]
        failures[j] = loop.adjust(j, scan and turn < 2 * len(free))
        moved = abs(loop.variances[j] - before) > 10 * smoothing[j].tolerance * before
        settled = 1 if moved else settled + 1
        if settled == len(free):
            break
    messages = [message for message in failures.values() if message]
    if settled < len(free):
        labels = ", ".join(smoothing[j].label for j in free)
        messages.append(
            f"The search for theta did not settle: {labels} keep undoing each other's choice. "
            "Give theta for some of them."
        )
    return Tuned(loop.variances, loop.at(loop.variances), tuple(messages))


def _corrected(df: float, events: float) -> float:
    """What the corrected AIC charges for `df`, after Hurvich, Simonoff and Tsai."""
    return (df + 1) / (1 - (df + 2) / events) - 1 if df + 2 < events else math.inf


class _Loop(Generic[S]):
    def __init__(
        self, smoothing: Sequence[Smoothing], solve: Callable[[Floats], S], events: float
    ) -> None:
        self.smoothing, self.solve, self.events = smoothing, solve, events
        self.variances = np.array([own.start for own in smoothing], float)
        self._last: tuple[Floats, S] | None = None

    def at(self, variances: Floats) -> S:
        if self._last is None or not np.allclose(self._last[0], variances, rtol=1e-14, atol=0):
            self._last = variances.copy(), self.solve(variances.copy())
        return self._last[1]

    def adjust(self, j: int, scan: bool) -> str | None:
        """Set one variance by its rule. Say so if the rule cannot be met."""
        own, method = self.smoothing[j], self.smoothing[j].tuning.method
        span = math.log(own.low), math.log(own.high)
        start = math.log(min(max(self.variances[j], own.low), own.high))
        if method == "df":
            return self._meet_df(j, start, span)
        if method in ("aic", "caic"):
            place, found = highest(self._along(j, self._criterion(method)), start, span, scan)
        else:
            equation = self._along(j, lambda solution: solution.equation(j))
            place, found = root(equation, start, span, width=own.tolerance)
            found = found or place == span[0]
        self.variances[j] = 0.0 if own.vanishes and place == span[0] else math.exp(place)
        if found:
            return None
        return (
            f"No best theta was found for {own.label}: the fit reported is where the search "
            "stopped. The data may be too few to choose it. Give theta or df."
        )

    def _meet_df(self, j: int, start: float, span: tuple[float, float]) -> str | None:
        own, target = self.smoothing[j], self.smoothing[j].tuning.value
        assert target is not None
        short = self._along(j, lambda solution: target - solution.df(j))
        place, _ = root(short, start, span, height=_DF_MET)
        self.variances[j] = math.exp(place)
        if abs(missed := short(place)) <= _DF_MISSED:
            return None
        if math.isnan(missed):
            return f"The search for the theta of {own.label} stopped at a fit that failed."
        return (
            f"No theta gives {own.label} {target:g} degrees of freedom in these data: the fit "
            f"reported has {number(target - missed)}. Ask for {'fewer' if missed > 0 else 'more'}."
        )

    def _criterion(self, method: str) -> Callable[[S], float]:
        """The terms that AIC tunes share one criterion, so that each one's move helps them all."""
        terms = [j for j, own in enumerate(self.smoothing) if own.tuning.method in ("aic", "caic")]

        def criterion(solution: S) -> float:
            df = sum(solution.df(j) for j in terms)
            return solution.loglik - (_corrected(df, self.events) if method == "caic" else df)

        return criterion

    def _along(self, j: int, measure: Callable[[S], float]) -> Curve:
        def curve(place: float) -> float:
            variances = self.variances.copy()
            variances[j] = math.exp(place)
            return float(measure(self.at(variances)))

        return curve


def root(
    curve: Curve, start: float, span: tuple[float, float], width: float = 0, height: float = 0
) -> tuple[float, bool]:
    """Where a curve falls through 0, to within `width` across or `height` up; and whether it does.

    Secant steps need few values from a good start, and no bracket until they overshoot. A
    curve with a `height` is taken to have a slope of about 1, which sizes the first step.
    """
    left, right = -math.inf, math.inf
    place, value, stride = start, curve(start), 1.0
    fall, gap = 0.0, math.inf
    for count in range(100):
        if math.isnan(value):
            return place, False
        left, right = (place, right) if value > 0 else (left, place)
        step = value / fall if fall > 0 else math.copysign(stride, value)
        close = (abs(step) < width and gap < 0.1) or right - left < max(width, 1e-12)
        if abs(value) <= height or close:
            return place, True
        bracketed = math.isfinite(right - left)
        if count == 0:
            step = math.copysign(min(abs(value), 1) if height else 0.25, value)
        elif not bracketed and (abs(step) > stride or (count > 2 and abs(step) > gap / 2)):
            step, stride = math.copysign(stride, value), 2 * stride
        trial = min(max(place + step, span[0]), span[1])
        if bracketed and (not left < trial < right or (count > 8 and abs(step) > gap / 2)):
            trial = (left + right) / 2
        if trial == place:
            return place, False
        after = curve(trial)
        fall, gap = (value - after) / (trial - place), abs(trial - place)
        place, value = trial, after
    return place, False


def highest(
    curve: Curve, start: float, span: tuple[float, float], scan: bool
) -> tuple[float, bool]:
    """Where a curve has its highest peak, perhaps the span's lower end; and whether it has one.

    A rise that lasts to the upper end is no peak: it is how the criterion behaves when the
    coefficients run away, taking their information and their degrees of freedom with them.
    """
    from scipy.optimize import minimize_scalar

    @cache
    def height(place: float) -> float:
        value = curve(place)
        return value if math.isfinite(value) else -math.inf

    grid = np.linspace(*span, max(math.ceil((span[1] - span[0]) / _SPACING), 2) + 1)
    here, nearest = height(start), int(np.abs(grid - start).argmin())
    peaks = _peaks(height, grid) if scan else _climb(height, grid, nearest)
    if not peaks:
        return max(grid[-1], start, key=height), False
    places = [float(grid[k]) for k in peaks]
    for k in filter(None, peaks):
        top = height(grid[k])
        found = minimize_scalar(
            lambda place, top=top: min(top - height(place), _HOPELESS),
            bounds=(grid[k - 1], grid[k + 1]),
            method="bounded",
            options={"xatol": 1e-4},
        )
        places.append(float(found.x))
    best = max(places, key=height)
    if peaks[0] == 0 and height(grid[0]) > height(best) - 10 * _LEVEL:
        return span[0], True
    stays = abs(best - start) < _SPACING and here > height(best) - _LEVEL
    return start if stays else best, True


def _peaks(height: Curve, grid: np.ndarray) -> list[int]:
    """The grid's peaks that could turn out to be the highest, from the lower end up."""
    values: list[float] = []
    for place in grid:
        values.append(height(place))
        if values[-1] < max(values) - _HOPELESS:
            break
    last = len(values) - 1 - (values[-1] == -math.inf)  # a climb into a failed fit is no peak
    peaks = [
        k
        for k in range(last)
        if (k == 0 or values[k] > values[k - 1])
        and values[k] >= values[k + 1]
        and values[k] > min(values[k + 1 : last + 1]) + 1e3 * _LEVEL
    ]
    top = max((values[k] for k in peaks), default=0.0)
    return [k for k in peaks if values[k] > top - 1]


def _climb(height: Curve, grid: np.ndarray, k: int) -> list[int]:
    """The peak that lies uphill of a place in the grid."""
    while True:
        higher = max(range(max(k - 1, 0), min(k + 2, len(grid))), key=lambda i: height(grid[i]))
        if height(grid[higher]) <= height(grid[k]):
            return [k] if k < len(grid) - 1 and math.isfinite(height(grid[k])) else []
        k = higher
