"""Follow each subject from row to row, and refuse a history that leaves its state in doubt."""

from typing import Any

import numpy as np
import pandas as pd

from coxjax._curves.running import run_heads
from coxjax._design import Groups, Sample
from coxjax._engine.counts import refuse_empty_intervals
from coxjax._engine.times import stable_order
from coxjax._errors import DataError, listing, rows_named, warn
from coxjax._formulas.evaluate import Scope
from coxjax._formulas.plan import Response
from coxjax._inference.times import stops_and_starts, tied
from coxjax._tables.dates import as_days
from coxjax._tables.factors import as_factor, recode
from coxjax._typing import Bools, Floats, Ints


def tied_times(sample: Sample) -> tuple[Floats, Floats]:
    """Start and stop times with ties made equal. Without start times, rows start at -inf."""
    n = len(sample.stop)
    times = tied(stops_and_starts(sample))
    if sample.start is None:
        return np.full(n, -np.inf), times
    refuse_empty_intervals(sample, times[n:] == times[:n])
    return times[n:], times[:n]


def history_order(subjects: Groups, stop: Floats) -> Ints:
    """The rows by subject, and from early to late within each."""
    order = np.argsort(stop)
    return order[stable_order(subjects.codes[order])]


def current_states(
    sample: Sample, given: Ints, target: Ints, states: pd.Index, initial: Groups | None
) -> Ints:
    """The state during each row, where `sample.cluster` holds the subjects.

    `given` is right for a subject's first row. If it comes from the column `initial`, it holds
    either each row's own state or the subject's first state throughout.
    """
    subjects = sample.cluster
    assert subjects is not None
    if len(subjects.labels) == len(target):
        return given
    start, stop = tied_times(sample)
    order = history_order(subjects, stop)
    who, start, stop = subjects.codes[order], start[order], stop[order]
    given, entered = given[order], np.roll(target[order], 1)
    later = np.append(False, who[1:] == who[:-1])

    def named(where: Bools) -> str:
        rows = np.zeros(len(order), bool)
        rows[order[where]] = True
        labels = listing(subjects.labels[np.unique(who[where])])
        return f"{rows_named(sample.index, rows)} (`{subjects.name}` {labels})"

    if (overlap := later & (start < np.roll(stop, 1))).any():
        raise DataError(
            f"A subject's rows must not overlap, but follow-up begins before the previous row "
            f"ends in {named(overlap)}. Use Surv(start, stop, state), with each row starting "
            "where the last one stopped."
        )
    gap = later & (start > np.roll(stop, 1))
    wrong = later & ~gap & (given != np.where(entered >= 0, entered, np.roll(given, 1)))
    if initial is None or wrong.any():
        if initial is not None and (later & (given != np.roll(given, 1))).any():
            raise DataError(
                f"`{initial.name}` disagrees with the subject's previous row in {named(wrong)}: "
                f"the first says {states[given[wrong][0]]!r}. Give each row the state in which "
                "the previous one ended."
            )
        if gap.any():
            raise DataError(
                f"Follow-up resumes after a gap in {named(gap)}, so the state there is unknown. "
                "Fill the gaps, or end follow-up at them. Except in finegray, you can also name a "
                "column with each row's own starting state in `initial`."
            )
        known = np.where(later, entered, given)
        given = known[run_heads(known >= 0)]
    current = np.empty_like(given)
    current[order] = given
    return current


def refuse_lost_rows(
    sample: Sample,
    scope: Scope,
    response: Response,
    per_row: dict[str, Any],
    id: Any,
    initial: Any,
    censored: Bools,
) -> None:
    """A row that may hold a move can be left out only from the end of a subject's history.

    That is, unless `initial` shows, by changing within a subject, that it holds each row's own
    state. `censored` marks the table's rows that are known to end without a move.
    """
    subjects, table = sample.cluster, scope.table
    assert subjects is not None and scope.rows is not None
    if response.start is None or sample.start is None:
        return
    name, column = table.per_row(id, "id")
    who = recode(as_factor(column, name), subjects.labels).values
    if initial is not None:
        begins = as_factor(table.per_row(initial, "initial")[1], "initial").values
        known = (who >= 0) & (begins >= 0)
        if (pd.Series(begins[known]).groupby(who[known]).nunique() > 1).any():
            return
    lost = who >= 0
    lost[scope.rows] = False
    for key in ("weights", "frequencies"):
        if per_row[key] is not None:
            lost &= ~(censored & (table.per_row(per_row[key], key)[1].values == 0))
    last = np.full(len(subjects.labels), -np.inf)
    np.maximum.at(last, subjects.codes, sample.start)
    everything = Scope(table, None, scope.functions)
    start, stop = (
        as_days(everything.variable(x), x.label) for x in (response.start, response.stop)
    )
    lost &= ~(np.where(np.isnan(start), stop, start) > last[who])
    if lost.any():
        raise DataError(
            f"A time, state or weight is missing in {rows_named(table.index, lost)}, or the weight "
            f"or frequency is 0, so the state in the later rows of the same `{name}` is unknown. "
            "Fill it in, or leave those subjects out."
        )


def refuse_repeated_subjects(sample: Sample, subjects: Groups | None) -> None:
    """Copies of a subject's row would overlap, and would be counted as one independent unit."""
    if subjects is None or sample.frequencies is None:
        return
    if (repeated := sample.frequencies > 1).any():
        raise DataError(
            f"A frequency above 1 puts one `{subjects.name}` at risk twice at once, in "
            f"{rows_named(sample.index, repeated)}. Repeat the subject under new ids, or use "
            "`weights`."
        )


def warn_if_unlinked(sample: Sample) -> None:
    """Without an id, say so if the rows look like pieces of longer histories."""
    if sample.start is None:
        return
    late = sample.start[sample.start > sample.start.min()]
    if len(late) and np.isin(late, sample.stop).all():
        warn(
            "Every row that starts late starts where another stops, but without `id` each row is "
            "a new subject in the initial state. Pass `id` to say whose rows they are.",
            UserWarning,
        )
