"""Expected survival and expected events, against a rate table or a Cox fit."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from coxjax._engine.devices import beside_result
from coxjax._expected.cox import cox_expected_events, cox_expected_survival
from coxjax._expected.population import population_events, population_survival
from coxjax._expected.table import RateTable
from coxjax._inference.fitted import Fitted
from coxjax._interface.fit import CoxFit
from coxjax._options import check_choice

_FOLLOWUP = {
    "hakulinen": "each subject's potential follow-up: to the close of the study, also for the dead",
    "conditional": "each subject's observed follow-up: to death or censoring",
}


@beside_result
def expected_survival(
    data: Any,
    reference: RateTable | CoxFit,
    times: Any,
    *,
    method: str = "ederer",
    match: Mapping[str, Any] | None = None,
    followup: Any = None,
    by: Any = None,
) -> pd.DataFrame:
    """The survival that a cohort would have if it died at the reference's rates.

    Args:
        data: A row per subject. Incomplete rows are dropped and counted in `.attrs["n_dropped"]`.
        reference: A rate table, or a Cox fit whose variables `data` holds.
        times: Since entry: in days for a rate table, else in the fit's unit.
        method: "ederer" is the mean of the subjects' own curves. "hakulinen" follows each one's
            match for their potential follow-up. "conditional" averages the hazard over those
            still observed. The last two are NaN once nobody is followed.
        match: The column for each of a rate table's dimensions, if not the one of the same name:
            `{"age": age at entry in days, "sex": ..., "year": date of entry}`.
        followup: Potential follow-up for "hakulinen", observed follow-up for "conditional".
        by: Gives a curve for each of its values.

    Returns:
        `curve, time, survival`. Ederer's curve from a Cox fit also has `se, lower, upper` (95%).
    """
    check_choice("method", method, ("ederer", *_FOLLOWUP))
    if method in _FOLLOWUP and followup is None:
        raise ValueError(f"method={method!r} needs followup=, the column of {_FOLLOWUP[method]}.")
    if method == "ederer" and followup is not None:
        raise ValueError(
            "Ederer's method follows everyone for ever, so it takes no followup=. Leave it out, "
            "or choose method='hakulinen' (potential follow-up) or 'conditional' (observed)."
        )
    if isinstance(reference, RateTable):
        return population_survival(
            reference, data, times, method=method, match=match, followup=followup, by=by
        )
    model = reference_model(reference, match)
    return cox_expected_survival(model, data, times, method=method, followup=followup, by=by)


@beside_result
def expected_events(
    data: Any,
    reference: RateTable | CoxFit,
    *,
    followup: Any,
    match: Mapping[str, Any] | None = None,
) -> pd.Series:
    """Each row's cumulative hazard under the reference, from entry to the end of its `followup`.

    The sum is the number of events expected of the cohort. An incomplete row gets NaN. The other
    arguments are those of `expected_survival`.
    """
    if followup is None:
        raise ValueError(f"followup must be the column of {_FOLLOWUP['conditional']}.")
    if isinstance(reference, RateTable):
        return population_events(reference, data, followup, match)
    return cox_expected_events(reference_model(reference, match), data, followup)


def reference_model(reference: object, match: object) -> Fitted:
    """The model of a reference that is not a rate table."""
    if not isinstance(reference, CoxFit):
        raise ValueError(
            "reference must be a rate table, as from datasets.rate_table('us') or "
            f"RateTable.from_life_table, or a CoxFit, not {type(reference).__name__}."
        )
    if match is not None:
        raise ValueError("match= is for rate tables. A Cox fit finds its variables by their names.")
    return reference._model
