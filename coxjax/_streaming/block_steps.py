"""The engine's relay of scores, under the name that the shared likelihood imports."""

from coxjax._engine.residuals import relay_scores

__all__ = ["relay_scores"]
