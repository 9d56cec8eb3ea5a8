"""How well a fit describes the data, and how it varies when they are resampled."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxjax._analyses.accuracy.concordance import Concordance, fitted_concordance
from coxjax._engine.devices import DeviceOption, as_placement, placed
from coxjax._fitted.capabilities import Can
from coxjax._fitted.record import Fitted

if TYPE_CHECKING:
    from coxjax._analyses.checking.scales import Transform
    from coxjax._analyses.resampling.result import Resamples
    from coxjax._interface.proportional import PHTest, ScoreProcess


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
        from coxjax._fitted import residuals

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
        from coxjax._analyses.checking import proportional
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
        from coxjax._analyses.checking import process
        from coxjax._interface.proportional import ScoreProcess

        found = process.score_process(self._model, simulations, seed, progress)
        return ScoreProcess(self._model, found)


class Resampling:
    """The bootstrap and the jackknife."""

    _model: Fitted

    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        seed: int | np.random.Generator | None = None,
        cluster: str | ArrayLike | None = None,
        strata: str | ArrayLike | None = None,
        counts: ArrayLike | None = None,
        kind: str = "ordinary",
        batch_size: int | None = None,
        progress: bool | None = None,
        device: DeviceOption = None,
    ) -> Resamples:
        """Refit to units drawn with replacement: the fit's clusters, or else its rows.

        A penalised fit keeps its spline bases and ridge scales, chooses each θ again as the fit
        did, and is refitted one replicate at a time. For a frailty fit, pass its groups as
        `cluster`: a group drawn twice is then two groups.

        A streamed fit sorts its files once more and refits one replicate at a time. Beyond 2**20
        units, it gives each an independent Poisson count and refuses `strata`. It takes only
        column names for `cluster` and `strata`, and refuses penalties.

        Args:
            replicates: How many refits to make.
            seed: Fixes the draws, whatever the batch size.
            cluster: Other units to draw: a column name, or one value per input row.
            strata: Groups to draw within, given in the same way.
            counts: Replicates by units, in place of the random draw; clusters in sorted order,
                rows in input order. A row's count takes the place of its frequency.
            kind: `"ordinary"`, or `"bayesian"` for random weights in place of counts.
            batch_size: How many replicates to fit at once; chosen by default.
            progress: Whether to draw a progress bar, as in `coxph`.
            device: Where to refit; by default, where the fit ran. Several share the replicates.
        """
        from coxjax._analyses.resampling.methods import bootstrap
        from coxjax._streaming.bootstrap import bootstrap as streamed_bootstrap

        self._model.require(Can.BAYESIAN_BOOTSTRAP if kind == "bayesian" else Can.BOOTSTRAP)
        in_files = not self._model.can(Can.ROWS)
        run = streamed_bootstrap if in_files else bootstrap
        with placed(as_placement(device, only_one="A streamed bootstrap" if in_files else None)):
            return run(
                self._model,
                replicates,
                seed=seed,
                cluster=cluster,
                strata=strata,
                counts=counts,
                kind=kind,
                batch_size=batch_size,
                progress=progress,
            )

    def jackknife(
        self,
        cluster: str | ArrayLike | None = None,
        *,
        kind: str = "exact",
        groups: int | None = None,
        seed: int | np.random.Generator | None = None,
        force: bool = False,
        progress: bool | None = None,
        device: DeviceOption = None,
    ) -> Resamples:
        """Refit without each unit in turn: each of the fit's clusters, or else each row.

        Args:
            cluster: Other units to leave out: a column name, or one value per input row.
            kind: `"exact"`, or `"infinitesimal"`, which refits nothing: a replicate is the
                estimate less the unit's first-order influence.
            groups: Leave out each of this many random groups of units, to save refits.
            seed: Fixes those groups.
            force: Run even a request that would take so long that it is otherwise refused.
            progress: Whether to draw a progress bar, as in `coxph`.
            device: Where to refit; by default, where the fit ran. Several share the replicates.
        """
        from coxjax._analyses.resampling.methods import jackknife

        with placed(as_placement(device)):
            return jackknife(
                self._model,
                cluster,
                kind=kind,
                groups=groups,
                seed=seed,
                force=force,
                progress=progress,
            )
