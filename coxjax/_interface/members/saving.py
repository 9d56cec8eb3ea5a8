"""Writing a fit to a file."""

import os
from collections import defaultdict
from pathlib import Path
from typing import Any

from coxjax._errors import DataError
from coxjax._options import as_flag


class Saving:
    """A result that `load` can bring back."""

    def _saved(self, curves: bool) -> tuple[str, dict[str, Any]]:
        """The name of its kind in a file, and its fields."""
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
        from coxjax._interface.saving import as_path, restored
        from coxjax._saving import container

        target: Path = as_path(path)
        content = container.encode(*self._saved(as_flag("curves", curves)))
        try:  # a file that would not open must not replace one that does
            restored(content, defaultdict(lambda: _never_called))
        except DataError as error:
            raise DataError(f"This model cannot be saved, as it would not load. {error}") from None
        write_whole(target, content)


def _never_called() -> None:
    """Stands for the user's functions while a file is checked."""
