"""Likelihood-ratio tests of terms and of nested fits."""

import pandas as pd

from coxjax._building import comparing
from coxjax._engine.devices import beside_result
from coxjax._inference.fitted import Fitted
from coxjax._interface.fit import CoxFit


@beside_result
def anova(fit: CoxFit, *others: CoxFit) -> pd.DataFrame:
    """Likelihood-ratio tests of one fit's terms in turn, or between nested fits.

    With one fit, each term is tested against the model of the terms before it, refitted with the
    fit's own rows, strata, offset, weights and tie rule. With several, each fit is tested against
    its neighbour.

    Returns:
        A row per test, with `statistic`, `df`, `p`, and the `loglik` of the larger model.

    Raises:
        DataError: The fits differ in rows, response, weights, strata or tie rule, or are not
            nested.
        ValueError: A fit is robust or penalised, or stopped short of its maximum.
    """
    models = [_model("anova", each) for each in (fit, *others)]
    return comparing.nested(models) if others else comparing.sequential(models[0])


@beside_result
def drop1(fit: CoxFit) -> pd.DataFrame:
    """The likelihood-ratio test of each term, given all the others.

    Each refit keeps the fit's rows, strata, offset, weights and tie rule. A term that an
    interaction contains is not tested.

    Returns:
        A row per term, with `statistic`, `df`, `p`, and the `aic` of the model without it, to set
        beside `fit.aic`.

    Raises:
        ValueError: The fit is robust or penalised, or stopped short of its maximum.
    """
    return comparing.drop_one(_model("drop1", fit))


def _model(caller: str, fit: object) -> Fitted:
    if not isinstance(fit, CoxFit):
        raise TypeError(f"{caller} takes a Cox fit as each argument, not {type(fit).__name__}.")
    return fit._model
