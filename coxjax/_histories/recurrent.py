"""Cut follow-up at recurrent events, and arrange the pieces for each kind of model."""

from typing import NamedTuple

import numpy as np

from coxjax._curves.running import run_heads, run_starts
from coxjax._display import counted
from coxjax._engine.counts import weight_at_risk
from coxjax._errors import DataError, warn
from coxjax._histories.layout import copies
from coxjax._histories.recurrent_reading import Spans, Subjects
from coxjax._typing import Bools, Floats, Ints


class Rows(NamedTuple):
    """Time at risk, by subject and then time."""

    subject: Ints
    start: Floats
    stop: Floats
    event: Bools
    enum: Ints  # the event for which the row is at risk, from 1

    def take(self, which: Ints | Bools) -> "Rows":
        return Rows(*(values[which] for values in self))  # type: ignore[arg-type]


def at_risk(subjects: Subjects, episodes: Spans, off_risk: Spans, drop_outside: bool) -> Rows:
    """Follow-up less the episodes and other periods off risk, cut at each event."""
    spans = (subjects.followup, episodes, off_risk)
    times = subjects.clock.tied(*(side for span in spans for side in (span.start, span.stop)))
    owner = np.concatenate([span.subject for span in spans for _ in range(2)])
    subject, time, point = _distinct(owner, np.concatenate(times))
    entry, leave, onset, resume, away, back = np.split(
        point, np.cumsum([len(part) for part in times[:-1]])
    )

    def covered(starts: Ints, stops: Ints) -> Bools:
        """Whether some span covers the stretch that ends at each point."""
        return weight_at_risk(starts + 1, stops + 1, None, len(time)) > 0

    risk = covered(entry, leave) & ~covered(onset, resume) & ~covered(away, back)
    counts = np.bincount(onset[risk[onset]], minlength=len(time))
    if (counts > 1).any():
        raise DataError(
            f"Two events fall at one time for {subjects.named(subject[counts > 1])}. Keep one of "
            "them, or give them different times."
        )
    if not drop_outside:
        began, ended = entry[episodes.subject], leave[episodes.subject]
        early, late = onset <= began, onset > ended
        # An episode that is under way at entry is no event, and no mistake either.
        _refuse(subjects, subject[onset[early & (resume <= began)]], "at or before the start of")
        _refuse(subjects, subject[onset[late]], "after the end of")
        _refuse(subjects, subject[onset[~risk[onset] & ~early]], "in a period off risk within")

    event = counts > 0
    goes_on = risk & ~event & np.append(risk[1:], False)
    first, last = np.flatnonzero(risk & ~np.roll(goes_on, 1)), np.flatnonzero(risk & ~goes_on)
    subject, event = subject[last], event[last]
    before: Ints = np.cumsum(event) - event
    enum = before - before[run_heads(run_starts(subject))] + 1
    if len(absent := np.flatnonzero(np.bincount(subject, minlength=len(subjects.ids)) == 0)):
        warn(
            f"No rows were made for {counted(len(absent), 'subject')} with no time at risk: "
            f"{subjects.named(absent)}.",
            UserWarning,
        )
    return Rows(subject, time[first - 1], time[last], event, enum)


def _distinct(subject: Ints, time: Floats) -> tuple[Ints, Floats, Ints]:
    """The distinct pairs in order, and each pair's position among them."""
    times, rank = np.unique(time, return_inverse=True)
    width = max(len(times), 1)
    keys, point = np.unique(subject * width + rank, return_inverse=True)
    return keys // width, times[keys % width], point


def _refuse(subjects: Subjects, subject: Ints, where: str) -> None:
    if len(subject):
        raise DataError(
            f"{counted(len(subject), 'event falls', 'events fall')} {where} follow-up, for "
            f"{subjects.named(subject)}. Correct the times, or pass outside='drop' to count no "
            "event where a subject is not at risk."
        )


def marginal(rows: Rows, strata: int, width: int) -> Rows:
    """Wei, Lin and Weissfeld's rows: stratum k holds all time at risk until the kth event."""
    # A block is an unbroken stretch at risk. Within it, each row but the last ends in an event.
    opens = run_starts(rows.subject)
    opens[1:] |= rows.start[1:] != rows.stop[:-1]
    first, last = np.flatnonzero(opens), np.flatnonzero(np.roll(opens, -1))
    counts = float(strata) - rows.enum[first] + 1
    block, later = copies(np.minimum(counts, 2.0**62).astype(np.int64), width, "Lower max_events.")
    first = first[block]
    end, enum = np.minimum(first + later, last[block]), rows.enum[first] + later
    event = rows.event[end] & (rows.enum[end] == enum)
    stacked = Rows(rows.subject[first], rows.start[first], rows.stop[end], event, enum)
    return stacked.take(np.lexsort((enum, stacked.subject)))
