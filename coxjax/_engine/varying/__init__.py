"""Covariates that are functions of time: the tt() terms."""

from coxjax._engine.varying.likelihood import VaryingLikelihood

__all__ = ["VaryingLikelihood"]
