"""The options of a Cox fit, checked before any work is done."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from coxjax import _engine
from coxjax._design.sample import Sample
from coxjax._display import counted, listed
from coxjax._engine.objective import Penalty
from coxjax._errors import DataError, warn
from coxjax._fitted.capabilities import Can, Feature, present, require, sample_features
from coxjax._options import as_count, as_finite, as_flag, as_switch, check_choice
from coxjax._typing import Floats

_REFIT_STEPS = 100


@dataclass(frozen=True)
class Options:
    """Checked once, without reading the data. A fit keeps them, and its refits use them again."""

    ties: str
    robust: bool | None
    max_iter: int
    progress: bool | None = None
    penalty: Callable[..., Any] | Penalty | None = None  # a fit keeps its compiled one
    firth: bool = False
    mixed: bool = False

    @classmethod
    def checked(
        cls,
        *,
        ties: str,
        robust: object,
        max_iter: object,
        progress: object,
        penalty: object = None,
        firth: object = False,
        precision: str = "double",
        exact: bool = False,
    ) -> Self:
        """Raise a ValueError for the first bad one. `exact` admits the exact rules for ties."""
        _check_ties(ties, exact)
        check_choice("precision", precision, ("double", "mixed"))
        if not (penalty is None or callable(penalty)):
            raise ValueError(
                "penalty must be a function of the coefficient vector, such as "
                f"lambda b: jnp.sum(b**2) / 2, not {penalty!r}. For a ridge or a spline, write "
                "ridge() or pspline() in the formula."
            )
        return cls(
            ties=ties,
            robust=as_switch("robust", robust),
            max_iter=as_count("max_iter", max_iter),
            progress=as_switch("progress", progress),
            penalty=penalty,
            firth=as_flag("firth", firth),
            mixed=precision == "mixed",
        )

    @property
    def features(self) -> frozenset[Feature]:
        """Those that follow from these options."""
        return present(
            {
                Feature.EXACT_RULE: self.ties in _engine.EXACT_TIES,
                Feature.PENALTY: self.penalty is not None,
                Feature.SHRUNK: self.penalty is not None,
                Feature.FIRTH: self.firth,
                Feature.MIXED: self.mixed,
            }
        )

    def penalises(self, sample: Sample) -> bool:
        """Whether these options or the sample's terms add anything to the likelihood."""
        return bool(sample.quadratics or sample.frailties or self.penalty is not None or self.firth)

    def for_refits(self) -> Self:
        """A fit's own limit on the steps may have been set for a good `init`, which refits lack."""
        return replace(self, max_iter=max(self.max_iter, _REFIT_STEPS), progress=False)


def _check_ties(ties: object, exact: bool) -> None:
    rules = (*_engine.TIES, *_engine.EXACT_TIES) if exact else _engine.TIES
    if isinstance(ties, str) and ties not in rules:
        remedy = "Name one." if exact else "Neither is available here: use 'efron' or 'breslow'."
        if ties == "exact":
            raise ValueError(
                "ties='exact' is ambiguous: R means the 'discrete' likelihood by it, and SAS the "
                f"'marginal' one. {remedy}"
            )
        if ties in _engine.EXACT_TIES:
            raise ValueError(f"ties={ties!r} is not available here. Use 'efron' or 'breslow'.")
    check_choice("ties", ties, rules)


def robust_by_default(sample: Sample) -> bool:
    """As in R: when there is a cluster, or a weight that cannot be a count."""
    weights = sample.weights
    return sample.cluster is not None or (weights is not None and bool((weights % 1).any()))


def uses_sandwich(robust: bool | None, sample: Sample) -> bool:
    """Whether the variance is robust. Refuses a sample that cannot have the one asked for."""
    cluster = sample.cluster
    if robust is None:
        robust = robust_by_default(sample)
        if robust and cluster is None and sample.frailties:
            warn(
                "A model with frailty() has no robust variance, so the weights count as copies of "
                "a row: their size changes theta and every standard error. Scale sampling weights "
                "to a mean of 1 and use bootstrap(). Pass robust=False to accept this.",
                UserWarning,
            )
            return False
    require(Can.FIT, sample_features(sample, robust))
    if robust and cluster is not None and len(cluster.labels) == 1:
        raise DataError(
            f"`{cluster.name}` puts every row in one cluster, and the robust variance comes from "
            "the differences between clusters. Use a finer grouping, or leave out the cluster."
        )
    return robust


def positions(option: str, wanted: Iterable[object], names: Sequence[str]) -> list[int]:
    """Where each wanted coefficient stands among `names`."""
    place: dict[object, int] = {name: j for j, name in enumerate(names)}
    wanted = list(wanted)
    if unknown := [repr(name) for name in wanted if name not in place]:
        raise ValueError(
            f"{option} names {listed(unknown)}, which the model has no coefficient for. "
            f"Its coefficients are: {listed(names, 30) or 'none'}."
        )
    return [place[name] for name in wanted]


def starting_values(init: object, names: Sequence[str]) -> Floats | None:
    """One value per coefficient. A dict or a labelled Series is matched by name."""
    if init is None:
        return None
    if isinstance(init, Mapping):
        init = pd.Series(list(init.values()), index=list(init), dtype=object)
    values = np.atleast_1d(as_finite("init", init))
    if isinstance(init, pd.Series) and not isinstance(init.index, pd.RangeIndex):
        places = positions("init", init.index, names)
        if absent := sorted(set(range(len(names))) - set(places)):
            raise ValueError(
                f"init has no value for {listed([names[j] for j in absent])}. "
                "Give one for every coefficient."
            )
        values = values[np.argsort(places)]
    if values.shape != (len(names),):
        raise ValueError(
            f"init needs {counted(len(names), 'value')}, one per coefficient "
            f"({listed(names) or 'there are none'}), but it has shape {values.shape}."
        )
    return values
