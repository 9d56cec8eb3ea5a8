"""A fit's random effects, and inference about their variance."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from coxjax._inference.fitted import Fitted
from coxjax._inference.penalised import Effects
from coxjax._inference.random_effects import effects_of
from coxjax._typing import Floats


class Frailties:
    """What the `frailty()` terms add."""

    _model: Fitted

    @property
    def frailties(self) -> pd.Series:
        """Each group's effect on the log hazard; empty without a frailty term.

        With two terms the index has two levels, so `fit.frailties["centre"]` is one term's.
        """
        return _by_group(self._model, lambda term: term.values, "frailty")

    @property
    def frailty_se(self) -> pd.Series:
        """The standard errors of `frailties`, from H⁻¹. They take θ as known."""
        return _by_group(self._model, lambda term: np.sqrt(term.variances), "se")

    @property
    def integrated_loglik(self) -> float | None:
        """The log likelihood with the frailties integrated out; None without a frailty term.

        It is exact for one gamma term, and otherwise Laplace's approximation. At θ = 0 it is the
        log partial likelihood. Any penalty on the coefficients is subtracted from it.
        """
        return self._model.penalties.integrated_loglik

    def frailty_test(self, level: float = 0.95) -> pd.DataFrame:
        """Test that each frailty's θ is 0, and give its profile limits, by refitting along θ.

        Returns:
            A row for each frailty term. `theta` is the fit's, and `tau` is Kendall's tau there
            (gamma only). `peak` is where the integrated likelihood is highest, and `lower` and
            `upper` are where it has fallen by half the chi-squared quantile of `level`.
            `statistic` is twice its rise from 0 to the peak. `p` is half the chi-squared tail,
            since 0 is the least that θ can be.

        Example:
            >>> import coxjax as cj
            >>> kidney = cj.datasets.load("kidney")
            >>> fit = cj.coxph("Surv(time, status) ~ age + sex + frailty(id)", kidney)
            >>> fit.frailty_test()[["theta", "p"]].round(3).to_numpy().tolist()
            [[0.408, 0.01]]
        """
        from coxjax._penalties.frailty.fitting import frailty_test

        return frailty_test(self._model, level)


def _by_group(model: Fitted, values: Callable[[Effects], Floats], name: str) -> pd.Series:
    terms = effects_of(model)
    names = [term.frailty.groups.name for term in terms]
    labels = [term.frailty.groups.labels for term in terms]
    if not terms:
        return pd.Series([], name=name, dtype=float)
    if len(terms) == 1:
        index = labels[0].copy(deep=True).rename(names[0])
    else:  # as objects, so that one term's labels do not change the type of the other's
        groups = pd.Index(
            [label for own in labels for label in own], dtype=object, tupleize_cols=False
        )
        owners = np.repeat(names, [len(own) for own in labels])
        index = pd.MultiIndex.from_arrays([owners, groups], names=["term", "group"])
    return pd.Series(np.concatenate([values(term) for term in terms]), index, name=name)
