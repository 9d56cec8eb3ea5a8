"""The scales g(t) along which a coefficient may drift. They pool the strata."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from coxjax._design.sample import Sample
from coxjax._engine.counts import tally
from coxjax._errors import DataError
from coxjax._typing import Floats, Ints

Transform = str | Callable[[Floats], ArrayLike]

NAMES = {
    "km": "Kaplan-Meier scale",
    "rank": "rank scale",
    "log": "log scale",
    "identity": "linear scale",
}


@dataclass(frozen=True)
class _EventTimes:
    """The distinct event times, rising. Counts include frequencies but not weights."""

    stop: Floats  # for each of the sample's rows, with tied times made equal
    place: Ints  # for each of the sample's rows with an event: which time is its own

    time: Floats
    deaths: Floats
    ending: Floats  # the rows that end at this time, with or without an event
    ended: Floats  # those that ended before it
    at_risk: Floats


@dataclass(frozen=True)
class Scale:
    """g at each distinct event time."""

    kind: str | None  # None for the user's function
    time: Floats
    values: Floats
    place: Ints  # as in `_EventTimes`

    @property
    def name(self) -> str:
        return "given scale" if self.kind is None else NAMES[self.kind]


def _event_times(sample: Sample) -> _EventTimes:
    counts = tally(replace(sample, weights=None))
    at_risk, deaths, censored = counts.counted
    ending, at = deaths + censored, np.flatnonzero(deaths)
    place = (np.cumsum(deaths > 0) - 1).take(counts.ranges.exit)
    columns = counts.ranges.time, deaths, ending, np.cumsum(ending) - ending, at_risk
    return _EventTimes(
        counts.ranges.time.take(counts.ranges.exit), place, *(values[at] for values in columns)
    )


def time_scale(sample: Sample, transform: Transform, *, rank_events: bool = False) -> Scale:
    """Ranks are among all the rows' stop times or, with `rank_events`, among the events."""
    if not (callable(transform) or (isinstance(transform, str) and transform in NAMES)):
        raise ValueError(
            f"transform must be {', '.join(map(repr, NAMES))} or a function of time, "
            f"not {transform!r}."
        )
    line = _event_times(sample)
    if len(line.time) < 2:
        raise DataError("All the events are at one time, so no change over time can be seen.")
    if callable(transform):
        values = _given(transform, line, sample)
    else:
        values = _named(transform, line, rank_events)
    if np.ptp(values / 2) <= 1e-14 * np.abs(values).max():
        raise ValueError(
            f"The transform is constant over the event times, which run from {line.time[0]:g} to "
            f"{line.time[-1]:g}, so there is nothing to test. Choose one that varies there."
        )
    return Scale(None if callable(transform) else transform, line.time, values, line.place)


def _named(kind: str, line: _EventTimes, rank_events: bool) -> Floats:
    if kind == "km":  # 1 - S(t-)
        return np.append(0.0, 1 - np.cumprod(1 - line.deaths / line.at_risk)[:-1])
    if kind == "rank" and rank_events:
        return np.cumsum(line.deaths) - (line.deaths - 1) / 2
    if kind == "rank":
        return line.ended + (line.ending + 1) / 2
    if kind == "identity":
        return line.time
    if line.time[0] <= 0:
        raise DataError(
            f'transform="log" needs positive event times, but there is an event at time '
            f'{line.time[0]:g}. Use "km", "rank" or a function such as numpy.log1p.'
        )
    return np.log(line.time)


def _given(transform: Callable[[Floats], ArrayLike], line: _EventTimes, sample: Sample) -> Floats:
    """The function sees every row's stop time, as in R, but only its values at events count."""
    try:
        with np.errstate(all="ignore"):
            given = np.asarray(transform(line.stop.copy()))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"transform is called once, with a NumPy array of times, and that failed: {error}"
        ) from error
    if given.shape != line.stop.shape or given.dtype.kind not in "biuf":
        raise ValueError("transform must return one real number for each time in its argument.")
    given, place = given[sample.event].astype(np.float64), line.place[sample.event]
    if (bad := ~np.isfinite(given)).any():
        raise ValueError(
            f"transform must be finite at every event time, but it is {given[bad][0]} at time "
            f"{line.time[place[bad][0]]:g}."
        )
    values = np.empty(len(line.time))
    values[place] = given
    if np.abs(values[place] - given).max() > 1e-12 * np.abs(given).max():
        raise ValueError("transform must give equal times the same value.")
    return values


def standardised(values: Floats, weight: Floats) -> Floats:
    """With mean 0 and variance 1 under these weights, whatever the values' size."""
    values = values / 2 - values.min() / 2
    values /= values.max()
    values -= np.average(values, weights=weight)
    return np.asarray(values / np.sqrt(np.average(values**2, weights=weight)))
