"""Fast, differentiable Cox regression and survival analysis on JAX."""

from coxjax import datasets
from coxjax._errors import ConvergenceWarning, DataError, FormulaError
from coxjax._inference.distributions import Test
from coxjax._interface.accuracy import brier_score, concordance, time_dependent_auc
from coxjax._interface.coxnet import coxnet
from coxjax._interface.coxnet_path import CoxPath
from coxjax._interface.coxph import coxph, coxph_arrays
from coxjax._interface.curves import Curves
from coxjax._interface.fit import CoxFit
from coxjax._interface.logrank import logrank
from coxjax._interface.many import coxph_by, screen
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
    "Resamples",
    "Test",
    "brier_score",
    "cohort_loss",
    "concordance",
    "cox_loss",
    "coxnet",
    "coxph",
    "coxph_arrays",
    "coxph_by",
    "cumlogsumexp",
    "datasets",
    "logrank",
    "parameter_covariance",
    "partial_loglik",
    "risk_sets",
    "screen",
    "solve",
    "survfit",
    "time_dependent_auc",
    "train",
]
