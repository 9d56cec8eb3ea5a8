"""How well a fit describes data."""

import pandas as pd
from numpy.typing import ArrayLike

from coxjax._accuracy.concordance import Concordance, fitted_concordance
from coxjax._inference.fitted import Fitted


class Diagnostics:
    """Residuals and measures of accuracy."""

    _model: Fitted

    def residuals(
        self, kind: str = "martingale", by: str | ArrayLike | None = None
    ) -> pd.Series | pd.DataFrame:
        """Residuals of the fitted rows. With `frequencies`, a row's is that of one copy.

        Args:
            kind: `"martingale"`, `"deviance"` or `"cox_snell"` for a Series; `"score"`,
                `"dfbeta"` or `"dfbetas"` for a column per coefficient; `"partial"` for a column
                per term; `"schoenfeld"` or `"scaled_schoenfeld"` for a row per event, by stratum,
                time and input order. Only dfbeta and dfbetas are multiplied by the weights.
            by: A column name or one value per input row. Sums every copy of every row within
                these groups, in sorted order. Deviance residuals are transformed after summing.
                Schoenfeld and partial residuals refuse it.
        """
        from coxjax._inference import residuals

        return residuals.residuals(self._model, kind, by)

    def concordance(
        self,
        newdata: object = None,
        *,
        method: str = "harrell",
        tau: float | None = None,
        weights: str | ArrayLike | None = None,
        frequencies: str | ArrayLike | None = None,
        cluster: str | ArrayLike | None = None,
    ) -> Concordance:
        """How often the row with the higher linear predictor fails first: `estimate` and `se`.

        Rows are compared within strata. The fitted rows keep their weights, frequencies and
        clusters.

        Args:
            newdata: Other rows to judge the fit on, with their response and strata.
            method: `"harrell"` or `"uno"`.
            tau: Ignore events after this time.
            weights, frequencies: Those of `newdata`: a column name, or one value per row.
            cluster: The independent units for the standard error; by default the fit's.
        """
        return fitted_concordance(
            self._model,
            self._model.recipe.rows(newdata),
            method=method,
            tau=tau,
            weights=weights,
            frequencies=frequencies,
            cluster=cluster,
        )
