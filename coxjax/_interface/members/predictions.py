"""What a fit says about given covariates."""

import pandas as pd

from coxjax._inference import prediction
from coxjax._inference.model import Model


class Predictions:
    """Risks, hazard ratios and survival curves."""

    _model: Model

    def predict(self, newdata: object = None, kind: str = "lp") -> pd.Series:
        """Predict for each row of `newdata` (NaN if incomplete), or for the fitted rows.

        `kind="lp"` gives x·coef + offset, which unlike R's is not centred; `"risk"` gives its
        exponential. `"expected"` gives the expected events over the row's follow-up, for which
        `newdata` needs the response and the strata too. A redundant coefficient counts as 0.
        """
        return prediction.predict(self._model, newdata, kind)

    def contrast(self, newdata: object, reference: object) -> pd.DataFrame:
        """The log hazard ratio of each row of `newdata` against the one row of `reference`.

        The columns are `estimate`, `se`, and the 95% limits `lower` and `upper`. Offsets count;
        differences between the baseline hazards of strata do not. A row is NaN if it is
        incomplete, or if its ratio depends on a coefficient that the data do not determine.
        """
        return prediction.contrast(self._model, newdata, reference)
