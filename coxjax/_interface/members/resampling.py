"""Refitting to resampled data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from coxjax._engine.devices import DeviceOption, as_placement, placed
from coxjax._inference.capabilities import Can
from coxjax._inference.fitted import Fitted

if TYPE_CHECKING:
    from coxjax._resampling.result import Resamples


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
        from coxjax._resampling.bootstrapping import bootstrap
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
        from coxjax._resampling.jackknifing import jackknife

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
