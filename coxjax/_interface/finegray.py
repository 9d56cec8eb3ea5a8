"""Fine and Gray's regression for the cumulative incidence of one among competing causes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from coxjax._engine.devices import DeviceOption, as_placement, placed
from coxjax._inference.options import Options
from coxjax._interface.fit import CoxFit
from coxjax._interface.fitting import fit_design
from coxjax._interface.multistate import with_variance
from coxjax._states.finegray import for_cause
from coxjax._states.response import Reading, state_design


@dataclass(frozen=True, eq=False, repr=False)
class FineGrayFit(CoxFit):
    """A `CoxFit` of the subdistribution hazard. Its "survival" is 1 − the cumulative incidence."""

    def cumulative_incidence(
        self,
        newdata: object = None,
        times: ArrayLike | None = None,
        *,
        conf_type: str = "log-log",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The chance of having had the event: `curve, time, incidence, se, lower, upper`.

        There is a curve for each row of `newdata`. The errors take the censoring weights as known.

        Args:
            newdata: The rows. A model with no covariates or offset needs none.
            times: When to read the curves; by default, at every time in the row's stratum.
            conf_type, level: The scale and level of the limits of 1 − incidence, as in `survfit`.
        """
        curves = self.survfit(newdata, conf_type=conf_type, level=level)
        table = curves.table if times is None else curves.at(times)
        return table[["curve", "time"]].assign(
            incidence=1 - table["survival"],
            se=table["se"],
            lower=1 - table["upper"],
            upper=1 - table["lower"],
        )

    def _saved(self, curves: bool) -> tuple[str, dict[str, Any]]:
        return "fine-gray", super()._saved(curves)[1]


def finegray(
    formula: str,
    data: object,
    *,
    cause: object,
    censored: object = "censor",
    id: str | ArrayLike | None = None,
    ties: str = "efron",
    weights: str | ArrayLike | None = None,
    frequencies: str | ArrayLike | None = None,
    cluster: str | ArrayLike | None = None,
    init: ArrayLike | Mapping[str, float] | None = None,
    max_iter: int = 100,
    missing: str = "drop",
    functions: Mapping[str, Callable[..., Any]] | None = None,
    device: DeviceOption = None,
    progress: bool | None = None,
    subset: str | ArrayLike | None = None,
    penalty: Callable[..., Any] | None = None,
    firth: bool = False,
    robust: bool | None = None,
) -> FineGrayFit:
    """Fit Fine and Gray's proportional subdistribution hazards, with robust standard errors.

    The result is that of R's `finegray` followed by `coxph` clustered by subject, but no row is
    expanded. Options that are not described here are those of `coxph`.

    Args:
        formula: `"Surv(time, state) ~ ..."` or `"Surv(start, stop, state) ~ ..."`. Each stratum
            of `strata()` has its own baseline and its own censoring curve.
        cause: The value of `state` whose incidence is modelled. The other states compete.
        censored: The value that stands for no event, or None if there is none.
        id: The subject of each row, if subjects have several: a column name or one value per row.
        ties: `"efron"` or `"breslow"`.
        weights: Sampling weights. As in R, the censoring curve ignores them.
        cluster: The independent units, if they are larger than subjects.
        robust: Whether to use the sandwich variance; by default yes, unless there is a
            `frailty()`, which has none.

    Raises:
        DataError: `cause` never occurs, or a subject's follow-up has a gap or goes on after its
            first event.

    Example:
        >>> import coxjax as cj
        >>> d = cj.datasets.load("mgus2").head(250)
        >>> d["state"] = d["death"].map({0: "censor", 1: "death"}).mask(d["pstat"] == 1, "pcm")
        >>> cj.finegray("Surv(ptime, state) ~ age", d, cause="pcm").coef.round(2).to_dict()
        {'age': -0.04}
    """
    options = Options.checked(
        ties=ties, robust=robust, max_iter=max_iter, progress=progress, penalty=penalty, firth=firth
    )
    placement = as_placement(device)
    reading = Reading(censored, id, None, weights, frequencies, cluster, missing, functions)
    design, rows = state_design(formula, reading.table(data, subset), reading)
    if options.robust is None and not design.sample.frailties:
        options = replace(options, robust=True)
    options = with_variance(options, design, reading)
    design = for_cause(design, rows, cause, bool(options.robust))
    with placed(placement):
        return FineGrayFit(fit_design(design, options, init))
