"""Loading a saved model."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from coxjax._errors import DataError, FormulaError
from coxjax._formulas.evaluate import Functions, checked_functions
from coxjax._inference.capabilities import LINK_FEATURES
from coxjax._interface.coxnet_path import CoxPath
from coxjax._interface.fit import CoxFit
from coxjax._interface.grouped import GroupedFit
from coxjax._interface.state_models import FineGrayFit, MultiStateFit
from coxjax._saving import container
from coxjax._saving.container import Fields
from coxjax._saving.intervals import read_grouped
from coxjax._saving.model import read_model
from coxjax._saving.path import read_path
from coxjax._saving.states import read_states


def _cox(fields: Fields, functions: Functions) -> CoxFit:
    model = read_model(fields.part("model"), functions)
    fine_gray = model.words.subdistribution
    fields.require(fine_gray == (fields.text("kind") == "fine-gray"), "kind")
    fields.require(model.words.likelihood not in LINK_FEATURES, "kind")
    return FineGrayFit(model) if fine_gray else CoxFit(model)


READERS: dict[str, Callable[[Fields, Functions], Any]] = {
    "cox": _cox,
    "fine-gray": _cox,
    "multi-state": lambda fields, functions: MultiStateFit(*read_states(fields, functions)),
    "grouped": lambda fields, functions: GroupedFit(*read_grouped(fields, functions)),
    "path": lambda fields, functions: CoxPath(read_path(fields, functions)),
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
        return restored(container.read(source), known)
    except (DataError, FormulaError) as error:
        raise type(error)(f"Cannot load {str(source)!r}. {error}") from None


def restored(content: bytearray, functions: Functions) -> Any:
    """The result that these bytes hold."""
    fields = container.decode(content)
    if (kind := fields.text("kind")) not in READERS:
        raise DataError(
            f"It holds a kind of model, {kind[:40]!r}, that this coxjax does not know. "
            "Upgrade coxjax."
        )
    return READERS[kind](fields, functions)


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the name of a file, not {type(path).__name__}.")
    return Path(os.fsdecode(path)).expanduser()
