"""Harrell's and Uno's concordance, with the infinitesimal jackknife's standard error."""

import math
from typing import NamedTuple

import numpy as np

from coxjax._accuracy import pairs
from coxjax._accuracy.followup import masses, staying, time_ranks
from coxjax._accuracy.inputs import describe
from coxjax._accuracy.results import Concordance
from coxjax._curves.running import order_by, run_starts
from coxjax._design import Sample
from coxjax._display import counted
from coxjax._engine.counts import refuse_empty_intervals
from coxjax._engine.times import stable_order
from coxjax._errors import DataError
from coxjax._inference.times import are_durations, as_time
from coxjax._options import check_choice, real_or_nan
from coxjax._typing import Bools, Floats, Ints

_RESIDUE = 1e-14  # a count below this share of all pairs is left over from subtracting weights


class _Sequence(NamedTuple):
    """Rows by stratum and from late to early; at one time, events come last, by falling score.

    A row joins the controls at its stop time, and leaves at its start through a second entry with
    the opposite weight. So the controls before an event add up to the rows that outlive it.
    """

    row: Ints
    sign: Floats  # -1 for the entry at a start
    dies: Bools
    step: Ints  # shared by the events of one time and stratum, and likewise by its other entries
    level: Ints  # the rank of the stratum and then of the falling score
    new_stratum: Bools


def checked_tau(method: object, tau: float | None, in_days: bool) -> float | None:
    """Refuse a bad option before any data is read, and give `tau` as a number."""
    check_choice("method", method, ("harrell", "uno"))
    if are_durations(tau):
        return as_time("tau", tau, in_days)
    if tau is not None and math.isnan(real_or_nan(tau)):
        raise ValueError(f"tau must be a time or None, not {tau!r}.")
    return tau


def concordance(score: Floats, sample: Sample, method: str, tau: float | None) -> Concordance:
    """(concordant + tied in score / 2) / comparable, over the pairs within strata."""
    if method == "uno" and sample.start is not None:
        raise ValueError(
            'method="uno" is not available for (start, stop] rows, where the end of a row need '
            'not be a censoring. Use method="harrell".'
        )
    observed = [sample.stop] if sample.start is None else [sample.stop, sample.start]
    *ranks, (limit,) = time_ranks(observed, np.array([math.inf if tau is None else float(tau)]))
    counts = sample.event & (ranks[0] <= limit)
    if not counts.any():
        raise DataError(
            f"No event happens by tau = {tau}: the first is at "
            f"{sample.stop[sample.event].min():g}. Choose a later tau."
        )
    mass, unit = masses(sample)
    as_case = mass * counts
    if method == "uno":
        censoring = staying(sample, ranks[0])
        as_case /= censoring.observed_before[censoring.exit] ** 2

    entries = _arrange(score, sample, np.concatenate(ranks))
    case, control = as_case[entries.row] * entries.dies, mass[entries.row] * entries.sign
    own = case * control
    if sample.frequencies is not None:
        own /= sample.frequencies[entries.row]
    shares, tied_time, tied_both = _shares(entries, case, control, own)
    comparable, concordant, tied = (np.bincount(entries.row, share) for share in shares)

    total, agreeing, undecided = (float(s.sum()) / 2 for s in (comparable, concordant, tied))
    if total > 0 and _any_pair(entries, case, sample):
        estimate = min(max((agreeing + undecided / 2) / total, 0.0), 1.0)
        se = _standard_error((concordant + tied / 2 - estimate * comparable) / total, sample)
    else:
        total, agreeing, undecided, estimate, se = 0.0, 0.0, 0.0, math.nan, math.nan
    found = (agreeing, total - agreeing - undecided, undecided, tied_time - tied_both, tied_both)
    floor = 0.0 if sample.weights is None and method != "uno" else _RESIDUE * (total + tied_time)
    cleaned = tuple(count * unit * unit if count > floor else 0.0 for count in found)
    return Concordance(estimate, se, method, cleaned, tuple(_notes(sample, tau)))


def _arrange(score: Floats, sample: Sample, rank: Ints) -> _Sequence:
    """`rank` holds the ranks of the stop times, then those of any start times."""
    n = len(score)
    row = np.arange(len(rank)) % n
    dies = np.zeros(len(rank), bool)
    dies[:n] = sample.event
    if len(rank) > n:
        refuse_empty_intervals(sample, rank[:n] == rank[n:])
    level, step = pairs.dense_ranks(-score), 2 * (rank.max() - rank) + dies
    stratum = np.zeros(n, np.int64)
    if sample.strata is not None:
        stratum = sample.strata.codes.astype(np.int64)
        level = pairs.dense_ranks(stratum * n + level)
        step = pairs.dense_ranks(stratum[row] * (step.max() + 1) + step)
    order = order_by(step, level[row])
    row, sign = row[order], np.where(order < n, 1.0, -1.0)
    return _Sequence(row, sign, dies[order], step[order], level[row], run_starts(stratum[row]))


def _shares(
    entries: _Sequence, case: Floats, control: Floats, own: Floats
) -> tuple[list[Floats], float, float]:
    """Each entry's share of the comparable, the concordant and the score-tied pairs.

    Then the weight of the pairs of tied events, and of those among them that tie in score too.
    """
    new_step = run_starts(entries.step)
    comparable = pairs.all_shares(entries.new_stratum, new_step, case, control)
    tied_time = pairs.total_within(new_step, case, control, own)

    # Ranks fall along this order. So no case outranks an earlier entry of another stratum, one
    # with its own score, or an event at its own time, and none of these pairs is concordant.
    by_level = stable_order(entries.level)
    rank = np.empty_like(by_level)
    rank[by_level] = np.arange(len(rank))[::-1]
    concordant = pairs.rising_shares(rank, case, control)

    new_level = run_starts(entries.level[by_level])
    tied = np.zeros(len(rank))
    new_run = new_level | run_starts(entries.step[by_level])
    case, control = case[by_level], control[by_level]
    tied[by_level] = pairs.all_shares(new_level, new_run, case, control)
    tied_both = pairs.total_within(new_run, case, control, own[by_level])
    return [comparable, concordant, tied], tied_time, tied_both


def _any_pair(entries: _Sequence, case: Floats, sample: Sample) -> bool:
    """Weights that enter and leave need not cancel exactly, so count without them."""
    if sample.start is None:
        return True
    steps = run_starts(entries.step)
    return bool(pairs.all_shares(entries.new_stratum, steps, np.sign(case), entries.sign).sum())


def _standard_error(influence: Floats, sample: Sample) -> float:
    """`influence` is each row's weight times the derivative of the estimate in that weight."""
    if sample.cluster is not None:
        if len(sample.cluster.labels) < 2:
            return math.nan  # the influences add up to 0, which would claim certainty
        influence = np.bincount(sample.cluster.codes, influence).astype(np.float64, copy=False)
    elif sample.frequencies is not None:
        influence = influence / np.sqrt(sample.frequencies)
    return math.sqrt(np.square(influence).sum())


def _notes(sample: Sample, tau: float | None) -> list[str]:
    notes = describe(sample)
    if tau is not None:
        notes.append(f"Only events up to time {float(tau):g} are compared.")
    if sample.strata is not None:
        notes.append(
            f"Pairs form within {counted(len(sample.strata.labels), 'stratum', 'strata')}."
        )
    if sample.cluster is not None:
        notes.append(f"The se allows for {counted(len(sample.cluster.labels), 'cluster')}.")
    return notes
