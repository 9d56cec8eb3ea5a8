"""What the points of every kind of likelihood share: a last small step, and two refusals."""

import numpy as np

from coxjax._engine.newton import Place
from coxjax._errors import DataError
from coxjax._typing import Floats


def along_quadratic(point: Place, change: Floats) -> tuple[float, Floats]:
    """The value and the score after a change so small that the point's quadratic gives them."""
    assert point.information is not None
    score = point.score - point.information @ change
    return point.loglik + float((point.score + score) @ change) / 2, score


def overflow() -> DataError:
    """The error for a likelihood that is not finite."""
    return DataError(
        "The likelihood overflows: a covariate, offset, weight or starting value is too large for "
        "double precision. Rescale it."
    )


def check_squares(total: Floats) -> None:
    """Refuse an information that is not finite."""
    if not np.isfinite(total).all():
        raise DataError("A covariate is too large to square in double precision. Rescale it.")
