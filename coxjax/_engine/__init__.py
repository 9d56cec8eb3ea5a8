"""The engine: sorted rows in blocks on the device, and the solver."""

from coxjax._core.ties import TIES
from coxjax._engine.estimate import Estimate
from coxjax._engine.fitting import maximise, score_statistic
from coxjax._engine.likelihood import Likelihood

__all__ = ["TIES", "Estimate", "Likelihood", "maximise", "score_statistic"]
