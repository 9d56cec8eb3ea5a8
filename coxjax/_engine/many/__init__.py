"""Many separate models, fitted side by side."""

from coxjax._engine.many.fitting import Fits, fit_candidates, fit_groups

__all__ = ["Fits", "fit_candidates", "fit_groups"]
