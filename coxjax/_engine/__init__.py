"""The engine: a family on a model matrix on a backend, less penalties, and the one solver."""

from coxjax._core.likelihood import TIES
from coxjax._engine.families.autodiff import AutodiffFamily
from coxjax._engine.families.cox import Cox
from coxjax._engine.families.exact import EXACT_TIES
from coxjax._engine.families.residuals import Baseline
from coxjax._engine.fitting import Estimate, maximise, score_statistic
from coxjax._engine.likelihood import Family
from coxjax._engine.objective import Objective, Penalty, objective_for
from coxjax._engine.replicates import Refitter, Units

__all__ = [
    "EXACT_TIES",
    "TIES",
    "AutodiffFamily",
    "Baseline",
    "Cox",
    "Estimate",
    "Family",
    "Objective",
    "Penalty",
    "Refitter",
    "Units",
    "maximise",
    "objective_for",
    "score_statistic",
]
