"""Fine and Gray's model of a subdistribution hazard."""

from coxjax._engine.subdistribution.likelihood import SubdistributionLikelihood

__all__ = ["SubdistributionLikelihood"]
