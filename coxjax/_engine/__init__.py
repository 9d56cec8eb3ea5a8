"""The engine: sorted rows in blocks on the device, and the solver."""

from coxjax._core.ties import TIES
from coxjax._engine.baseline import Baseline, baseline
from coxjax._engine.estimate import Estimate
from coxjax._engine.exact import EXACT_TIES, ExactLikelihood
from coxjax._engine.fitting import maximise, score_statistic
from coxjax._engine.likelihood import Likelihood
from coxjax._engine.refitting import Refitter, Units
from coxjax._engine.residuals import expected_events, schoenfeld, weighted_scores
from coxjax._engine.subdistribution import SubdistributionLikelihood
from coxjax._engine.varying import VaryingLikelihood

__all__ = [
    "EXACT_TIES",
    "TIES",
    "Baseline",
    "Estimate",
    "ExactLikelihood",
    "Likelihood",
    "Refitter",
    "SubdistributionLikelihood",
    "Units",
    "VaryingLikelihood",
    "baseline",
    "expected_events",
    "maximise",
    "schoenfeld",
    "score_statistic",
    "weighted_scores",
]
