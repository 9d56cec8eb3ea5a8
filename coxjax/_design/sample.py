"""What the design layer hands to the layers above it: validated rows, ready to fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from coxjax._typing import Bools, Floats, Ints


class Matrix(Protocol):
    """A design matrix that is read a run of rows at a time, so it is never held twice."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def rows(self, lo: int, hi: int) -> Floats:
        """Rows `lo:hi`, in either memory order. May be a view of the input: never write to it."""


@dataclass(frozen=True)
class Groups:
    """A partition of the rows: strata, clusters or subjects."""

    name: str
    codes: Ints  # one per row, indexing `labels`
    labels: pd.Index  # only those in use; a Categorical's order, else sorted


@dataclass(frozen=True)
class Term:
    """One term of the formula and the design columns that it owns."""

    label: str
    columns: range
    variables: frozenset[str]  # what it multiplies: `a:b` contains `a` and `b`


@dataclass(frozen=True)
class Tuning:
    """How a term's θ is chosen."""

    method: str  # "fixed", "df", "aic", "caic"; for a frailty also "ml" or, if Gaussian, "reml"
    value: float | None = None  # θ if it is fixed, or the degrees of freedom to meet


@dataclass(frozen=True)
class Quadratic:
    """The penalty λ·b′Pb/2 on the coefficients b of one term.

    For a ridge λ = θ, and for a spline λ = θ/(1 − θ).
    """

    kind: str  # "ridge" or "pspline"
    term: int  # its place in the sample's terms
    matrix: Floats  # P, in the data's units
    tuning: Tuning
    centres: Floats | None = None  # of a spline's basis functions, for its test of linearity


@dataclass(frozen=True)
class Frailty:
    """A random effect for each group. It has no columns in the design."""

    label: str
    place: int  # how many of the sample's terms come before it in the formula
    groups: Groups
    distribution: str  # "gamma" or "gaussian"
    tuning: Tuning
    sparse: bool | None  # whether to keep only the diagonal of its information; None to choose


@dataclass(frozen=True)
class Varying:
    """A tt() term. Its column of the design is NaN, as it has no one value for a row."""

    label: str
    column: int
    values: Callable[..., Floats]  # of rows and times, as `TimeExpression` takes them


@dataclass(frozen=True)
class Sample:
    """The rows in use, in input order. All values are finite and all weights positive."""

    x: Matrix
    names: tuple[str, ...]
    terms: tuple[Term, ...]
    stop: Floats
    event: Bools
    start: Floats | None
    offset: Floats | None
    weights: Floats | None
    frequencies: Floats | None
    strata: Groups | None
    cluster: Groups | None
    index: pd.Index  # the input's labels for these rows
    n_dropped: int  # rows left out for a missing value
    notes: tuple[str, ...]  # readings of the input that the printout must state
    quadratics: tuple[Quadratic, ...] = ()
    frailties: tuple[Frailty, ...] = ()
    varying: tuple[Varying, ...] = ()
    competing: Bools | None = None  # the rows that another cause ends, in Fine and Gray's model

    @property
    def copies(self) -> Floats:
        """How often each row counts: its frequency, or 1."""
        return np.ones(len(self.stop)) if self.frequencies is None else self.frequencies

    @property
    def case_weights(self) -> Floats:
        """Each row's weight times its frequency."""
        return self.copies if self.weights is None else self.weights * self.copies

    @property
    def penalised_labels(self) -> list[str]:
        """The labels of the ridge, spline and frailty terms."""
        labels = [self.terms[quadratic.term].label for quadratic in self.quadratics]
        return labels + [frailty.label for frailty in self.frailties]
