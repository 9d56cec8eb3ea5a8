"""Loading a saved model."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from coxjax._errors import DataError, FormulaError
from coxjax._formulas.evaluate import checked_functions
from coxjax._interface.coxnet_path import CoxPath
from coxjax._interface.fit import CoxFit
from coxjax._interface.grouped import GroupedFit
from coxjax._interface.members.saving import Saving, as_path
from coxjax._interface.state_models import FineGrayFit, MultiStateFit
from coxjax._reports.saving import container

_KINDS: dict[str, type[Saving]] = {
    cls._KIND: cls for cls in (CoxFit, FineGrayFit, MultiStateFit, GroupedFit, CoxPath)
}


def load(
    path: str | os.PathLike[str], *, functions: Mapping[str, Callable[..., Any]] | None = None
) -> Any:
    """Read a model that `save` wrote. Nothing in the file is executed.

    The result is of the class that was saved. Whatever needs the fitted rows raises a ValueError.

    Args:
        path: The file.
        functions: Those that the formula was given when it was fitted: a file holds no code.

    Raises:
        DataError: The file is not a saved model, or is damaged, too large or too new.
        FormulaError: The formula calls a function that is not in `functions`.
    """
    source, known = as_path(path), checked_functions(functions)
    try:
        fields = container.decode(container.read(source))
        if (kind := fields.text("kind")) not in _KINDS:
            raise DataError(
                f"It holds a kind of model, {kind[:40]!r}, that this coxjax does not know. "
                "Upgrade coxjax."
            )
        return _KINDS[kind]._restored(fields, known)
    except (DataError, FormulaError) as error:
        raise type(error)(f"Cannot load {str(source)!r}. {error}") from None
