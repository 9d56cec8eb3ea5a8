"""Judging any model's predictions against what happened."""

from numpy.typing import ArrayLike

from coxjax._analyses.accuracy import concordance as counting
from coxjax._analyses.accuracy import horizons, inputs
from coxjax._analyses.accuracy.concordance import Concordance
from coxjax._analyses.accuracy.horizons import BrierScore, TimeDependentAUC
from coxjax._fitted.times import are_durations


def concordance(
    score: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    *,
    start: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    method: str = "harrell",
    tau: float | None = None,
    missing: str = "drop",
) -> Concordance:
    """The share of comparable pairs in which the row with the higher score fails first.

    An event is compared with each row that is then at risk and outlives it, which includes rows
    censored at the same time. Equal scores count a half.

    Args:
        score: A number per row. A higher score means a higher hazard.
        time: When each row ends, in an event or by censoring.
        event: Boolean, 0/1, or 1/2 with 2 the event.
        start: When each row enters: it is at risk at t if `start < t <= time`.
        strata: A label per row. Pairs form only within strata.
        weights: Sampling weights. A pair weighs the product of its rows' weights.
        frequencies: How many times each row occurs.
        cluster: A label per row, for a standard error that allows for dependence within clusters.
        method: `"harrell"`, or `"uno"` to divide each pair by the squared chance of being
            uncensored just before its event. Uno's does not take `start`.
        tau: Only events at or before this time are compared.
        missing: `"drop"` leaves out rows with a missing value; `"raise"` refuses them.

    Returns:
        The `estimate`, its `se`, and the numbers of `pairs` of each kind.

    Example:
        >>> import coxjax as cj
        >>> cj.concordance([3, 1, 2, 0], [1, 2, 3, 4], [1, 1, 0, 1]).estimate
        0.8
    """
    tau = counting.checked_tau(method, tau, are_durations(tau) and are_durations(time))
    sample = inputs.read_scored(
        "score",
        score,
        time,
        event,
        start,
        strata,
        weights=weights,
        frequencies=frequencies,
        cluster=cluster,
        missing=missing,
    ).sample
    assert sample.offset is not None
    return counting.concordance(sample.offset, sample, method, tau)


def brier_score(
    survival: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    times: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    training: tuple[ArrayLike, ...] | None = None,
    missing: str = "drop",
) -> BrierScore:
    """The mean squared error of predicted survival at each of `times`, weighted for censoring.

    With G the Kaplan-Meier chance of being uncensored, an event at T <= t weighs 1/G(T-) and a
    row followed past t weighs 1/G(t). Events come before the censorings that they tie with.

    Args:
        survival: Each row's predicted chance of outliving each time, rows by times, as
            `CoxFit.predict_survival` gives it.
        time: When each row ends, in an event or by censoring.
        event: Boolean, 0/1, or 1/2 with 2 the event.
        times: When to judge the predictions. All must be before the end of follow-up.
        weights: Sampling weights.
        frequencies: How many times each row occurs.
        training: `(time, event)` or `(time, event, weights)` of another sample to estimate G from.
        missing: `"drop"` leaves out rows with a missing value; `"raise"` refuses them.

    Returns:
        The `estimate` at each time, and the `integrated` score.
    """
    asked = inputs.read_times(times, time)
    options = {"weights": weights, "frequencies": frequencies, "missing": missing}
    sample, columns = inputs.read_predictions(
        "survival", survival, time, event, asked, constant=False, **options
    )
    return horizons.brier_score(columns, sample, asked, inputs.read_training(training, missing))


def time_dependent_auc(
    score: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    times: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    training: tuple[ArrayLike, ...] | None = None,
    missing: str = "drop",
) -> TimeDependentAUC:
    """How well a score tells rows with an event by each of `times` from rows that outlive it.

    This is the cumulative/dynamic AUC, with the censoring weights of `brier_score`. Equal scores
    count a half.

    Args:
        score: A number per row, or rows by times. A higher score means a higher hazard, so pass
            `1 - survival` for predicted curves.
        time: When each row ends, in an event or by censoring.
        event: Boolean, 0/1, or 1/2 with 2 the event.
        times: When to judge the score: from the first event to before the end of follow-up.
        weights: Sampling weights.
        frequencies: How many times each row occurs.
        training: `(time, event)` or `(time, event, weights)` of another sample to estimate the
            censoring distribution from.
        missing: `"drop"` leaves out rows with a missing value; `"raise"` refuses them.

    Returns:
        The `estimate` at each time, and the `integrated` AUC.
    """
    asked = inputs.read_times(times, time)
    options = {"weights": weights, "frequencies": frequencies, "missing": missing}
    sample, columns = inputs.read_predictions(
        "score", score, time, event, asked, constant=True, **options
    )
    other = inputs.read_training(training, missing)
    return horizons.time_dependent_auc(columns, sample, asked, other)
