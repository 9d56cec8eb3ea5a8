"""The information from float32 products, for as long as their rounding cannot show in a variance.

Inverting magnifies the rounding as far as the columns are alike. Where that would matter, the
columns are whitened in float64 by the rough information, and the products are taken of those.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jax import Array

from coxjax._engine.backends import sharded
from coxjax._typing import Floats

_ERROR = 2e-7  # expected of a variance; 1e-6 with room for the estimate's own error
_WHITE_ERROR = 1e-6  # whitened, the diagonal is rounded most, and is replaced by the exact one
_LEAST_ROUNDING = 1.5e-8  # assumed of the products, even if their diagonal happens to be exact
_LEAST_EIGENVALUE = 1e-6  # below this, float32 cannot tell the columns from redundant ones
_MOST_WHITENINGS = 3  # in one fit: each costs about as much as an information in float64
_ROUNDED = "rounding could change a variance by 1e-6"


@dataclass
class MixedPrecision:
    """One fit's use of float32. Once it gives up, every verdict is in float64."""

    has_room: Callable[[Array], bool]  # for another array like this one
    gave_up: str | None = None  # why
    _white: sharded.Combined | None = None
    _whitenings: int = 0

    def give_up(self, cause: str) -> None:
        self.gave_up, self._white = self.gave_up or cause, None

    @np.errstate(all="ignore")
    def curvature(
        self, measure: Callable[..., sharded.Curvature], stack: sharded.Stack, p: int
    ) -> tuple[Floats, Floats] | None:
        """`total` and `magnified` of the stack's own columns, or None if float64 is needed.

        `measure` is `sharded.curvature` at a point, still to be given `mixed` and `of`.
        """
        while not self.gave_up:
            found = measure(True, self._white)
            information, squares = found.total[:p, :p], found.total[-1, :p]
            information, scale = (information + information.T) / 2, np.sqrt(squares)
            scaled = information / np.outer(scale, scale)
            if not np.isfinite(scaled).all():
                self.give_up("a column is constant, or too large or too small for float32")
                break
            # Rounding is measured on the diagonal, and magnified by the least eigenvalue.
            rounding = np.abs((np.diag(information) - found.exact[:p]) / squares)
            values, vectors = np.linalg.eigh(scaled)
            least = values.min(initial=1)
            if (
                rounding.max(initial=_LEAST_ROUNDING)
                < (_WHITE_ERROR if self._white else _ERROR) * least
            ):
                return self._restored(found, p), found.magnified
            if least < _LEAST_EIGENVALUE:
                self.give_up("some columns are redundant, or nearly so")
            elif self._white and values.max() < 1.2 * least:  # as white as they can be
                self.give_up(_ROUNDED)
            else:
                self._whiten(stack, vectors / np.sqrt(values) / scale[:, None])
        return None

    def _whiten(self, stack: sharded.Stack, basis: Floats) -> None:
        if self._white is not None:
            basis = self._white.basis[: len(basis), : len(basis)] @ basis
        self._white = None  # frees its memory
        if self._whitenings == _MOST_WHITENINGS:
            self.give_up(_ROUNDED)
        elif not self.has_room(stack.blocks.x):
            self.give_up("the device has no room for a whitened copy of the correlated columns")
        else:
            self._white = sharded.combine(stack, basis)
            self._whitenings += 1

    def _restored(self, found: sharded.Curvature, p: int) -> Floats:
        total = np.array(found.total)
        if self._white is not None:
            np.fill_diagonal(total[:p, :p], found.exact[:p])
            inverse = np.linalg.inv(self._white.basis[:p, :p])
            total[:p, :p], total[-1] = inverse.T @ total[:p, :p] @ inverse, found.squares
        return total
