"""The outcome of maximising a partial likelihood."""

from dataclasses import dataclass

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

    @property
    def unknown(self) -> Bools:
        """The redundant coefficients, apart from any that a fit without iterations was given."""
        return self.redundant & (self.coef == 0)
