"""Harrell's and Uno's concordance of a score or a fit, with the infinitesimal jackknife's error.

The pairs are summed over a sequence of entries, without being visited. Each entry has a weight as a
`case` and a weight as a `control`. A pair is a control and a later case, and weighs their product.
An entry's *share* is the weight of all the pairs that it is in, so the shares add up to twice the
total.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxjax._analyses.accuracy.inputs import (
    censoring_curves,
    dense_ranks,
    describe,
    masses,
    read_scored,
    time_ranks,
)
from coxjax._analyses.curves.running import order_by, run_starts
from coxjax._design import Sample
from coxjax._display import Cells, Printable, Printout, counted, number
from coxjax._engine.counts import refuse_empty_intervals
from coxjax._engine.times import stable_order
from coxjax._errors import DataError
from coxjax._fitted.capabilities import Can
from coxjax._fitted.record import Fitted, fitted_groups, row_effects, warn_if_unseen
from coxjax._fitted.times import are_durations, as_time, fitted_in_days
from coxjax._options import check_choice, real_or_nan
from coxjax._tables.frames import as_table, is_frame
from coxjax._typing import Bools, Floats, Ints

_PAIRS = ("concordant", "discordant", "tied_score", "tied_time", "tied_both")
_RESIDUE = 1e-14  # a count below this share of all pairs is left over from subtracting weights
_CACHED = 1 << 14  # a sequence this long stays in the cache through all its levels
_HEADLINE_ROWS = 100_000  # beyond this, counting pairs would make printing slow
_CHUNK_CELLS = 1 << 16
_EPS = float(np.finfo(np.float64).eps)


@dataclass(frozen=True, repr=False)
class Concordance(Printable):
    """The share of comparable pairs in which the row with the higher score fails first.

    Attributes:
        estimate: The share, with a tie in score counting a half. NaN if no pair is comparable.
        se: Its standard error, by the infinitesimal jackknife.
        method: `"harrell"` or `"uno"`.
    """

    estimate: float
    se: float
    method: str
    _counts: tuple[float, ...]
    _notes: tuple[str, ...]

    @property
    def pairs(self) -> pd.Series:
        """The weighted numbers of `concordant`, `discordant` and `tied_score` pairs.

        Then come the pairs of events at one time, which are not compared: `tied_time`, or
        `tied_both` if their scores are equal too.
        """
        return pd.Series(self._counts, index=_PAIRS, name="pairs")

    def _printout(self) -> Printout:
        title = f"{self.method.title()}'s concordance = {number(self.estimate)}"
        whole = all(count.is_integer() and count < 1e15 for count in self._counts)
        cells = [f"{count:,.0f}" if whole else f"{count:,.7g}" for count in self._counts]
        table = Cells(["", *(name.replace("_", " ") for name in _PAIRS)], [["pairs", *cells]])
        notes = list(self._notes)
        if math.isnan(self.estimate):
            notes.append("No pair can be compared: no row at risk outlives an event.")
        return Printout(f"{title} (se {number(self.se)})", [table, notes])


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
        censoring = censoring_curves(sample, ranks[0])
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
    level, step = dense_ranks(-score), 2 * (rank.max() - rank) + dies
    stratum = np.zeros(n, np.int64)
    if sample.strata is not None:
        stratum = sample.strata.codes.astype(np.int64)
        level = dense_ranks(stratum * n + level)
        step = dense_ranks(stratum[row] * (step.max() + 1) + step)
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
    comparable = _all_shares(entries.new_stratum, new_step, case, control)
    tied_time = _total_within(new_step, case, control, own)

    # Ranks fall along this order. So no case outranks an earlier entry of another stratum, one
    # with its own score, or an event at its own time, and none of these pairs is concordant.
    by_level = stable_order(entries.level)
    rank = np.empty_like(by_level)
    rank[by_level] = np.arange(len(rank))[::-1]
    concordant = _rising_shares(rank, case, control)

    new_level = run_starts(entries.level[by_level])
    tied = np.zeros(len(rank))
    new_run = new_level | run_starts(entries.step[by_level])
    case, control = case[by_level], control[by_level]
    tied[by_level] = _all_shares(new_level, new_run, case, control)
    tied_both = _total_within(new_run, case, control, own[by_level])
    return [comparable, concordant, tied], tied_time, tied_both


def _any_pair(entries: _Sequence, case: Floats, sample: Sample) -> bool:
    """Weights that enter and leave need not cancel exactly, so count without them."""
    if sample.start is None:
        return True
    steps = run_starts(entries.step)
    return bool(_all_shares(entries.new_stratum, steps, np.sign(case), entries.sign).sum())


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


def _rising_shares(rank: Ints, case: Floats, control: Floats) -> Floats:
    """Shares in the pairs whose case outranks its control. `rank` is a permutation of 0, 1, ...

    The ranks of a pair first differ in one bit. So each level counts the pairs across one bit and
    then parts the entries by it, keeping their order: log2(n) passes in all.
    """
    n = len(rank)
    if n <= _CACHED:
        return _level_by_level(rank, case, control)
    half = 1 << ((n - 1).bit_length() - 1)
    high = rank >= half
    shares = _across(high, case, control)
    for part in (np.flatnonzero(~high), np.flatnonzero(high)):
        shares[part] += _rising_shares(rank[part] & (half - 1), case[part], control[part])
    return shares


def _level_by_level(rank: Ints, case: Floats, control: Floats) -> Floats:
    """Padded to a power of two, all the parts of a level have one length and form a matrix."""
    n = len(rank)
    size = 1 << (n - 1).bit_length()
    by_rank = np.zeros((2, size))
    by_rank[:, rank] = case, control
    shares, current = np.zeros(size), np.concatenate([rank, np.arange(n, size)])
    while size > 1:
        parts = current.reshape(-1, size)
        size >>= 1
        high = parts & size != 0
        shares[parts] += _across(high, by_rank[0].take(parts), by_rank[1].take(parts))
        current = current.take(np.concatenate([np.flatnonzero(~high), np.flatnonzero(high)]))
    return shares[rank]


def _across(high: Bools, case: Floats, control: Floats) -> Floats:
    """Shares in the pairs of a low control and a high case, along the last axis."""
    case, control = case * high, control * ~high
    later = np.cumsum(case[..., ::-1], axis=-1)[..., ::-1]
    return case * np.cumsum(control, axis=-1) + control * later


def _all_shares(new_group: Bools, new_run: Bools, case: Floats, control: Floats) -> Floats:
    """Shares in the pairs that lie within one group but not within one of its runs."""
    (group_lo, group_hi), (run_lo, run_hi) = _bounds(new_group), _bounds(new_run)
    cases, controls = _running(case), _running(control)
    earlier, later = controls[run_lo] - controls[group_lo], cases[group_hi] - cases[run_hi]
    return case * earlier + control * later


def _total_within(new_run: Bools, case: Floats, control: Floats, own: Floats) -> float:
    """The weight of the unordered pairs within runs. `own` is each entry's pair with itself."""
    begins = np.flatnonzero(new_run)
    cases, controls, own = (np.add.reduceat(values, begins) for values in (case, control, own))
    return float(np.sum(cases * controls - own)) / 2


def _bounds(new: Bools) -> tuple[Ints, Ints]:
    """Where each entry's run begins and ends, given the entries that begin one."""
    edges = np.append(np.flatnonzero(new), len(new))
    lengths = np.diff(edges)
    return np.repeat(edges[:-1], lengths), np.repeat(edges[1:], lengths)


def _running(values: Floats) -> Floats:
    """The sum of the entries before each position, the end included."""
    sums = np.zeros(len(values) + 1)
    np.cumsum(values, out=sums[1:])
    return sums


def fitted_concordance(
    model: Fitted,
    newdata: Any = None,
    *,
    method: str = "harrell",
    tau: float | None = None,
    weights: Any = None,
    frequencies: Any = None,
    cluster: Any = None,
) -> Concordance:
    """The fitted rows keep their weights, frequencies and clusters, unless `cluster` is given.

    New rows take theirs from the arguments, and by default from the fit's cluster column.
    """
    model.require(Can.CONCORDANCE)
    tau = checked_tau(method, tau, fitted_in_days(model.recipe))
    if newdata is not None:
        per_row = {"weights": weights, "frequencies": frequencies, "cluster": cluster}
        return concordance(*_new_rows(model, newdata, per_row), method, tau)
    if weights is not None or frequencies is not None:
        raise ValueError(
            "weights and frequencies describe the rows of newdata: the fitted rows keep their "
            "own. To weight them differently, pass them as newdata."
        )
    sample, columns = model.sample, model.sums(Can.CONCORDANCE).matrix
    if cluster is not None:
        sample = replace(sample, cluster=model.source.groups(cluster, "cluster"))
    # These columns are centred, which shifts the scores of a stratum alike.
    x, coef = np.asarray(columns.x), model.estimate.coef
    score = _tied_products(lambda lo, hi: x[lo:hi, : len(coef)], len(x), coef)[columns.position]
    if sample.offset is not None:
        score += sample.offset
    score += row_effects(model, fitted_groups(model))
    return concordance(score, sample, method, tau)


def headline_concordance(model: Fitted) -> tuple[float, float] | None:
    """The estimate and standard error that a printout shows, if it shows any."""
    sample = model.sample
    if not model.can(Can.ROWS):
        return model.totals.concordance
    if len(sample.stop) > _HEADLINE_ROWS or not (model.df or model.objective.matrix.has_offset):
        return None
    if not model.can(Can.CONCORDANCE):
        return None
    found = fitted_concordance(model)
    return None if np.isnan(found.estimate) else (found.estimate, found.se)


def _new_rows(model: Fitted, newdata: Any, per_row: dict[str, Any]) -> tuple[Floats, Sample]:
    new = model.recipe.encode(newdata, strata=True, response=True)
    if not new.complete.any():
        raise DataError("newdata has no row without a missing value, so there is none to compare.")
    table = as_table(newdata) if model.recipe.arrays is None and is_frame(newdata) else None
    if per_row["cluster"] is None and model.sample.cluster is not None:
        per_row["cluster"] = name = model.sample.cluster.name
        if table is None or name not in table:
            raise DataError(
                "The fit has clusters, so the standard error needs those of newdata too. Pass "
                "`cluster`, with a different value in each row if the rows are independent."
            )
    if table is not None:
        per_row = {k: table.raw(v) if isinstance(v, str) else v for k, v in per_row.items()}
    first = int(np.argmax(new.complete))  # any centre among the data keeps the digits
    centre = (
        model.objective.matrix.centres[0]
        if model.can(Can.ROWS)
        else new.x.rows(first, first + 1)[0]
    )
    score = _tied_products(
        lambda lo, hi: new.x.rows(lo, hi) - centre, len(new.index), model.estimate.coef
    )
    if new.offset is not None:
        score += new.offset
    warn_if_unseen(model, newdata, new)
    score += row_effects(model, new.groups)
    score[~new.complete] = np.nan
    labelled = pd.Series(score, index=new.index)
    sample = read_scored(
        "score", labelled, new.stop, new.event, new.start, new.strata, **per_row
    ).sample
    assert sample.offset is not None
    return sample.offset, sample


def _tied_products(rows: Callable[[int, int], Floats], n: int, coef: Floats) -> Floats:
    """x·coef, made equal wherever neighbouring values differ by no more than their rounding.

    A matrix product rounds a row according to where it stands, which would let rows with the same
    covariates count as concordant or discordant.
    """
    product, size = np.empty((2, n))
    step = max(_CHUNK_CELLS // max(len(coef), 1), 1)
    for lo in range(0, n, step):
        x = rows(lo, min(lo + step, n))
        product[lo : lo + step], size[lo : lo + step] = x @ coef, np.abs(x) @ np.abs(coef)
    known = np.flatnonzero(np.isfinite(product))
    order = known[np.argsort(product[known])]
    if len(order):
        rising, size = product[order], size[order]
        # A spline's columns carry rounding of their usual size even where they are near 0.
        rounding = (16 + len(coef)) * _EPS * np.maximum(size, np.median(size))
        new = np.append(True, np.diff(rising) > np.minimum(rounding[1:], rounding[:-1]))
        product[order] = rising[new][np.cumsum(new) - 1]
    return product
