"""Fast, differentiable Cox regression and survival analysis on JAX."""

from coxjax import datasets
from coxjax._errors import ConvergenceWarning, DataError, FormulaError
from coxjax._inference.distributions import Test
from coxjax._interface.accuracy import brier_score, concordance, time_dependent_auc
from coxjax._interface.clogit import clogit
from coxjax._interface.comparing import anova, drop1
from coxjax._interface.coxnet import coxnet
from coxjax._interface.coxnet_path import CoxPath
from coxjax._interface.coxph import coxph, coxph_arrays
from coxjax._interface.curves import Curves
from coxjax._interface.fit import CoxFit
from coxjax._interface.grouped import grouped
from coxjax._interface.grouped_fit import GroupedFit
from coxjax._interface.logrank import logrank
from coxjax._interface.many import coxph_by, screen
from coxjax._interface.planning import events_needed, power_for_events, subjects_needed
from coxjax._interface.selection import best_subsets, stepwise
from coxjax._interface.survfit import survfit
from coxjax._resampling import Resamples
from coxjax._research.cohort import cohort_loss
from coxjax._research.losses import cox_loss, cumlogsumexp, partial_loglik, risk_sets
from coxjax._research.solve import solve
from coxjax._research.training import train
from coxjax._research.uncertainty import parameter_covariance

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "CoxFit",
    "CoxPath",
    "Curves",
    "DataError",
    "FormulaError",
    "GroupedFit",
    "Resamples",
    "Test",
    "anova",
    "best_subsets",
    "brier_score",
    "clogit",
    "cohort_loss",
    "concordance",
    "cox_loss",
    "coxnet",
    "coxph",
    "coxph_arrays",
    "coxph_by",
    "cumlogsumexp",
    "datasets",
    "drop1",
    "events_needed",
    "grouped",
    "logrank",
    "parameter_covariance",
    "partial_loglik",
    "power_for_events",
    "risk_sets",
    "screen",
    "solve",
    "stepwise",
    "subjects_needed",
    "survfit",
    "time_dependent_auc",
    "train",
]
