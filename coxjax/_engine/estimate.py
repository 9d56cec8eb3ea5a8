"""The outcome of maximising an objective."""

from dataclasses import dataclass

from coxjax._engine.likelihood import Point
from coxjax._engine.newton import Outcome
from coxjax._typing import Bools, Floats


@dataclass(frozen=True)
class Estimate:
    """Coefficients and what the likelihood says there, in the data's units."""

    coef: Floats  # 0 where `unknown`
    init: Floats  # where the search began; 0 where `unknown`
    loglik: float
    loglik_init: float
    score: Floats
    information: Floats
    cov: Floats  # the inverse of the information plus any penalty's curvature; 0 if `redundant`
    redundant: Bools  # constant in every risk set, or collinear with earlier columns
    infinite: Bools  # the likelihood keeps rising as the coefficient grows
    iterations: int
    converged: bool

    @classmethod
    def of(
        cls,
        outcome: Outcome,
        start: Point,
        redundant: Bools,
        cov: Floats,
        information: Floats | None = None,
    ) -> "Estimate":
        """The record of a search, of as many coefficients as `redundant` has.

        Any others are a frailty's, and then the `information` must be given.
        """
        end, own = outcome.point.plain, slice(len(redundant))
        information = end.information if information is None else information
        assert information is not None
        return cls(
            coef=end.coef[own].copy(),
            init=start.coef,
            loglik=end.loglik,
            loglik_init=start.plain.loglik,
            score=end.score[own].copy(),
            information=information,
            cov=cov,
            redundant=redundant,
            infinite=outcome.infinite[own],
            iterations=outcome.iterations,
            converged=outcome.converged,
        )

    @property
    def unknown(self) -> Bools:
        """The redundant coefficients, apart from any that a fit without iterations was given."""
        return self.redundant & (self.coef == 0)
