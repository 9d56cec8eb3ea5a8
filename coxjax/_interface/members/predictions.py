"""What a fit says about given covariates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import ArrayLike

from coxjax._fitted.record import Fitted
from coxjax._options import as_flag

if TYPE_CHECKING:
    from coxjax._interface.curves import Curves


class Predictions:
    """Risks, hazard ratios and survival curves."""

    _model: Fitted

    def predict(self, newdata: object = None, kind: str = "lp", *, se: bool = False) -> Any:
        """Predict for each row of `newdata` (NaN if incomplete), or for the fitted rows.

        `kind="lp"` gives x·coef + offset, which unlike R's is not centred; `"risk"` gives its
        exponential. `"expected"` gives the expected events over the row's follow-up, for which
        `newdata` needs the response and the strata too. A redundant coefficient counts as 0.
        These are Series. `"terms"` gives a frame with each term's part of the predictor, measured
        from the columns' means as in R. `newdata` may be one row: a Series, or a dict of values.

        With `se=True` the result is a frame of `estimate` and `se`; for `"terms"`, each of the two
        has a column per term.

        In a frailty fit, a row's group adds its fitted effect. Without the group's column the
        effect is 0, as it is, with a warning, for a group that the fit has not seen.
        """
        from coxjax._fitted import prediction

        return prediction.prediction(
            self._model, self._model.recipe.rows(newdata), kind, as_flag("se", se)
        )

    def contrast(self, newdata: object, reference: object) -> pd.DataFrame:
        """The log hazard ratio of each row of `newdata` against `reference`.

        `reference` has one row, or as many as `newdata`, which are then paired by position. A
        variable may be left out of both if nothing that shares a term with it changes.

        The columns are `estimate`, `se`, and the 95% limits `lower` and `upper`. Offsets count;
        differences between the baseline hazards of strata do not. A row is NaN if it is
        incomplete, or if its ratio depends on a coefficient that the data do not determine.
        Frailties count as in `predict`, and `se` includes the uncertainty of their effects.
        """
        from coxjax._fitted.contrast import contrast

        rows = self._model.recipe.rows
        return contrast(self._model, rows(newdata), rows(reference))

    def baseline_hazard(self) -> pd.DataFrame:
        """The cumulative hazard with every column and the offset at zero: `curve, time, cumhaz`.

        There is a curve for each stratum, and a row for each of its event times. Tied events are
        treated as in the fit. Any frailty is 1.
        """
        from coxjax._analyses.curves import cox_baseline

        return cox_baseline.table(self._model)

    def survfit(
        self,
        newdata: object = None,
        *,
        estimator: str | None = None,
        conf_type: str = "log",
        level: float = 0.95,
        id: str | ArrayLike | None = None,
        given: str | ArrayLike | None = None,
        new_group: str = "typical",
    ) -> Curves:
        """A survival curve for each row of `newdata`, in the stratum that the row names.

        The errors include the uncertainty of the coefficients, from `cov`. An incomplete row gives
        a curve of NaN. For many rows, use `predict_survival`.

        Args:
            newdata: The rows. A model with no covariates or offset needs none, and then gives a
                curve for each stratum.
            estimator: `"breslow"`, `"efron"` or `"kalbfleisch-prentice"`. By default it follows
                the fit's `ties`.
            conf_type: The scale of the limits: `"plain"`, `"log"`, `"log-log"` or `"logit"`.
            level: Their confidence level.
            id: A column name or one value per row. Rows that share a value make one curve, each
                holding over its own (start, stop], read from the same columns as in the fit.
            given: Condition on being free of the event at this time: a number, a column name or
                one value per row.
            new_group: In a frailty fit, the curve of a row that names no fitted group:
                `"typical"` is that at frailty 1, and `"marginal"` the average over the frailty's
                distribution. A row of a fitted group has that group's curve either way.
        """
        from coxjax._analyses.curves import cox
        from coxjax._interface.curves import Curves

        options = estimator, conf_type, level, id, given, new_group
        return Curves(cox.curves(self._model, self._model.recipe.rows(newdata), *options))

    def predict_survival(
        self,
        newdata: object,
        times: ArrayLike,
        *,
        given: str | ArrayLike | None = None,
        estimator: str | None = None,
        new_group: str = "typical",
    ) -> pd.DataFrame:
        """The survival of each row at each time, without building curves or their errors.

        The result has the index of `newdata`, a column for each time, and NaN for an incomplete
        row. After its stratum's last event, a row's survival keeps its last value.

        Args:
            newdata: The rows, or None for those of the fit.
            times: On the time scale of the fit, also with `given`.
            given: As in `survfit`. Survival is 1 up to and including that time.
            estimator, new_group: As in `survfit`.
        """
        from coxjax._analyses.curves import cox

        newdata = self._model.recipe.rows(newdata)
        return cox.survival_table(self._model, newdata, times, given, estimator, new_group)
