"""The discrete and the marginal rule for tied events."""

from coxjax._engine.exact.likelihood import EXACT_TIES, ExactLikelihood

__all__ = ["EXACT_TIES", "ExactLikelihood"]
