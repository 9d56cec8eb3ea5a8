"""Pointwise confidence limits on transformed scales."""

import numpy as np

from coxjax._inference.distributions import critical_value
from coxjax._typing import Floats

CONF_TYPES = ("plain", "log", "log-log", "logit")


def confidence_limits(
    survival: Floats, log_se: Floats, conf_type: str, level: float
) -> tuple[Floats, Floats]:
    """Limits that are symmetric on the scale `conf_type`, given the se of log(survival).

    They are clipped to [0, 1], and NaN where the scale is infinite.
    """
    reach = critical_value(level) * log_se
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if conf_type == "plain":
            reach *= survival
            return np.maximum(survival - reach, 0.0), np.minimum(survival + reach, 1.0)
        survival = np.where(survival > 0, survival, np.nan)
        if conf_type == "log":
            factor = np.exp(reach, out=reach)
            return survival / factor, np.minimum(survival * factor, 1.0)
        survival[survival == 1] = np.nan
        if conf_type == "log-log":
            log = np.log(survival)
            factor = np.exp(-reach / log)
            return np.exp(log * factor), np.exp(log / factor)
        factor = np.exp(reach / (1 - survival))
        odds = (1 - survival) / survival
        return 1 / (1 + odds * factor), 1 / (1 + odds / factor)


def log_limits(estimate: Floats, se: Floats, level: float) -> dict[str, Floats]:
    """Limits that are symmetric on the log scale; NaN for an estimate of 0."""
    with np.errstate(over="ignore"):
        factor = np.exp(critical_value(level) * se / np.where(estimate > 0, estimate, np.nan))
    return {"lower": estimate / factor, "upper": estimate * factor}
