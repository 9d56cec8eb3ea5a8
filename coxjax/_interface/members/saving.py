"""Writing a fit to a file."""

from __future__ import annotations

import os
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

from coxjax._errors import DataError
from coxjax._formulas.evaluate import Functions
from coxjax._options import as_flag

if TYPE_CHECKING:
    from coxjax._reports.saving.container import Fields


class Saving:
    """A result that `load` can bring back."""

    _KIND: ClassVar[str]  # its name in a file

    def _saved(self, curves: bool) -> dict[str, Any]:
        """The fields of its file."""
        raise NotImplementedError

    @classmethod
    def _restored(cls, fields: Fields, functions: Functions) -> Self:
        """The result that these fields hold."""
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str], *, curves: bool = True) -> None:
        """Write the model, without its rows, to a file that `load` reads.

        An existing file is replaced, and stays as it was if anything fails.

        Args:
            path: Where to write. The usual suffix is `.coxjax`.
            curves: Whether to keep the sums over each risk set, which hazards and survival need.
                They grow with the number of distinct times, and can reveal individual rows.
        """
        from coxjax._files.writing import write_whole
        from coxjax._reports.saving import container

        target = as_path(path)
        content = container.encode(self._KIND, self._saved(as_flag("curves", curves)))
        try:  # a file that would not open must not replace one that does
            self._restored(container.decode(content), defaultdict(lambda: _never_called))
        except DataError as error:
            raise DataError(f"This model cannot be saved, as it would not load. {error}") from None
        write_whole(target, content)


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the name of a file, not {type(path).__name__}.")
    return Path(os.fsdecode(path)).expanduser()


def _never_called() -> None:
    """Stands for the user's functions while a file is checked."""
