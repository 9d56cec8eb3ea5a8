"""What a penalised fit holds beyond a plain one."""

from dataclasses import dataclass

from coxjax._design.sample import Frailty
from coxjax._typing import Floats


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
class Penalised:
    """With I the information and H that plus the penalty's curvature, the model's `cov` is H⁻¹."""

    terms: tuple[TermFit, ...]  # in formula order
    cov2: Floats  # H⁻¹IH⁻¹, for the coefficients
    effects: tuple[Effects, ...] = ()
    integrated_loglik: float | None = None
