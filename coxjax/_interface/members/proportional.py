"""Whether a fit's effects are constant over time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from coxjax._inference.fitted import Fitted

if TYPE_CHECKING:
    from coxjax._checking.proportional_scales import Transform
    from coxjax._interface.proportional import PHTest, ScoreProcess


class Proportional:
    """Checks of proportional hazards."""

    _model: Fitted

    def ph_test(
        self,
        transform: Transform = "km",
        by: str | None = None,
        method: str = "score",
        *,
        robust: bool | None = None,
    ) -> PHTest:
        """Test whether each effect drifts along a scale of time. See `.table` and `.plot(name)`.

        Args:
            transform: The scale: `"km"` for 1 − S(t−), `"rank"`, `"log"`, `"identity"`, or a
                function from an array of times to an array of numbers.
            by: `"term"` or `"coef"`: what a row tests. By default terms for the score test, and
                coefficients for the average-variance test.
            method: `"score"`, the score test of R's `cox.zph`; or `"average"`, the older test
                that gives every risk set the same variance, and adds the correlation `rho`.
            robust: Whether the variance comes from the scores of the clusters, or else of the
                rows; by default, if the fit's does. R's is always model-based.
        """
        from coxjax._checking import proportional
        from coxjax._interface.proportional import PHTest

        return PHTest(self._model, proportional.drift(self._model, transform, by, method, robust))

    def score_process(
        self,
        simulations: int = 1000,
        *,
        seed: int | np.random.Generator | None = None,
        progress: bool | None = None,
    ) -> ScoreProcess:
        """Lin, Wei and Ying's supremum test, which needs no scale of time.

        See `.table` and `.plot(name)`. Clustered, weighted and penalised fits are refused.

        Args:
            simulations: How many paths to simulate under proportional hazards.
            seed: The same seed gives the same p-values. By default one is drawn, and reported.
            progress: Whether to show a progress bar; by default only for a long interactive run.
        """
        from coxjax._checking import process
        from coxjax._interface.proportional import ScoreProcess

        found = process.score_process(self._model, simulations, seed, progress)
        return ScoreProcess(self._model, found)
