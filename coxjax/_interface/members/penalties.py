"""A fit term by term, and what penalties add to it."""

import pandas as pd

from coxjax._inference import coefficients, terms
from coxjax._inference.fitted import Fitted


class Penalties:
    """Degrees of freedom, tuning parameters and tests of whole terms."""

    _model: Fitted

    @property
    def se2(self) -> pd.Series:
        """The standard errors from H⁻¹IH⁻¹, the sampling variance of a penalised estimate.

        I is the information, and H adds the penalty's curvature. They leave out the penalty's
        bias, so they are smaller than those from H⁻¹. Without a penalty the two agree.
        """
        return coefficients.labelled_vector(
            self._model, coefficients.sampling_errors(self._model), "se2"
        )

    @property
    def terms(self) -> pd.DataFrame:
        """A row per term in formula order: `df`, `theta`, and the Wald `statistic` and `p`.

        `df` is the effective degrees of freedom, and `theta` is NaN for a term without one. A
        penalised term's `p` uses `df`, but at least 0.5; a free term's uses its number of columns.
        """
        return terms.table(self._model)

    @property
    def spline_tests(self) -> pd.DataFrame:
        """The `linear` and `nonlinear` parts of each `pspline` term's Wald test.

        The columns are `coef, se, se2`, for the slope per unit of the variable, and
        `statistic, df, p`. A small `p` in a `nonlinear` row is evidence against a straight line.
        """
        return terms.spline_table(self._model)
