"""How well a fit describes data."""

import pandas as pd
from numpy.typing import ArrayLike

from coxjax._inference import residuals
from coxjax._inference.model import Model


class Diagnostics:
    """Residuals and measures of accuracy."""

    _model: Model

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
        return residuals.residuals(self._model, kind, by)
