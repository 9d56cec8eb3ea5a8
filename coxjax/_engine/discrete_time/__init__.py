"""Models of times that are grouped into intervals."""

from coxjax._engine.discrete_time.likelihood import GroupedLikelihood, Intervals, maximise
from coxjax._engine.discrete_time.tiles import LINKS

__all__ = ["LINKS", "GroupedLikelihood", "Intervals", "maximise"]
