"""What a penalised fit holds beyond a plain one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from coxjax._design.sample import Frailty, Sample
from coxjax._engine.fitting import Estimate
from coxjax._engine.objective import Penalty
from coxjax._inference.distributions import quadratic_form
from coxjax._typing import Bools, Floats


@dataclass(frozen=True)
class TermFit:
    """One term of the formula, penalised or not."""

    label: str
    df: float
    theta: float  # NaN if it has none
    statistic: float  # Wald's


@dataclass(frozen=True)
class Effects:
    """The fitted random effects of one frailty term, on the log scale."""

    frailty: Frailty
    theta: float
    values: Floats  # one for each group
    variances: Floats
    sparse: bool  # whether the variances rest on the diagonal of the term's information


@dataclass(frozen=True)
class KeptJoint:
    """What a fit without rows keeps of the uncertainty of its effects; see `joint` for A and B."""

    slopes: Floats  # A: effects by coefficients
    loadings: Floats  # W: effects by directions
    whole: bool  # W·W′ = B⁻¹. If not, they agree only where the curves of a new group can tell
    # By tie rule, the mean of [A, W] over each risk set: columns by the baseline's entries.
    means: Mapping[str, Floats]


@dataclass(frozen=True)
class Penalised:
    """With I the information and H that plus the penalty's curvature, the model's `cov` is H⁻¹."""

    terms: tuple[TermFit, ...]  # in formula order
    cov2: Floats  # H⁻¹IH⁻¹, for the coefficients
    effects: tuple[Effects, ...] = ()
    integrated_loglik: float | None = None
    failures: tuple[str, ...] = ()  # a sentence for each θ that could not be chosen as asked
    penalty: Penalty | None = None  # the user's
    curvature: Floats | None = None  # of the user's penalty, at the estimate
    firth_gain: float | None = None  # the rise of Firth's objective from the starting values
    separated: Bools | None = None  # if robust: infinite without the penalty, so not to be trusted
    joint: KeptJoint | None = None  # only without rows, and then only if it is small enough

    @property
    def firth(self) -> bool:
        """Whether the penalty is Firth's, which leaves `cov` and the degrees of freedom alone."""
        return self.firth_gain is not None


def term_df(cov: Floats, cov2: Floats) -> float:
    """Gray's degrees of freedom tr(V⁻¹V₂), from a term's blocks of H⁻¹ and H⁻¹IH⁻¹."""
    kept = np.flatnonzero(cov.diagonal() > 0)
    block, se = np.ix_(kept, kept), np.sqrt(cov.diagonal()[kept])
    scale = np.outer(se, se)
    try:
        return max(float(np.trace(np.linalg.solve(cov[block] / scale, cov2[block] / scale))), 0.0)
    except np.linalg.LinAlgError:
        return math.nan


def term_fits(
    sample: Sample,
    estimate: Estimate,
    cov2: Floats | None = None,
    thetas: Mapping[int, float] | None = None,
) -> tuple[TermFit, ...]:
    """The terms that have columns. Without `cov2`, each estimated column is a degree of freedom."""
    fits, thetas = [], thetas or {}
    for place, term in enumerate(sample.terms):
        own = np.array([j for j in term.columns if not estimate.redundant[j]], int)
        block = np.ix_(own, own)
        df: float = len(own)
        # An infinite coefficient is not held back, and only rounding is left of its information.
        if cov2 is not None and (place in thetas or not estimate.infinite[own].any()):
            df = term_df(estimate.cov[block], cov2[block])
        statistic = quadratic_form(estimate.coef[own], estimate.cov[block])
        fits.append(TermFit(term.label, df, thetas.get(place, math.nan), statistic))
    return tuple(fits)
