"""Categories that remember the codes under which a Stata or SPSS file stored them.

Each label carries its code, which outlasts renaming and merging. The frame's `attrs` hold the codes
too, because pandas makes plain text of labels that are reordered or added to.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from coxjax._design.call import Call
from coxjax._design.column import Label
from coxjax._design.factors import level_texts
from coxjax._design.messages import listing
from coxjax._errors import warn
from coxjax._typing import Floats

CODES = "stored_codes"


class _Renamed(str):
    """A label that has lost its code."""


class _Shared(dict[str, dict[str, float]]):
    def __deepcopy__(self, memo: Any) -> "_Shared":
        return self  # pandas copies `attrs` at every step


def with_codes(texts: Any, codes: Mapping[str, float]) -> pd.Index:
    """Levels, of which those in `codes` keep theirs."""
    labels = [Label(text) if text in codes else text for text in texts]
    for label in labels:
        if label in codes:
            label.code = codes[label]
    return pd.Index(labels, dtype=object)


def _codes(levels: pd.Index) -> dict[str, float]:
    if levels.dtype != object:
        return {}
    return {str(level): level.code for level in levels if isinstance(level, Label)}


def note_codes(frame: pd.DataFrame) -> None:
    kinds = ((n, k) for n, k in frame.dtypes.items() if isinstance(k, pd.CategoricalDtype))
    if noted := {str(name): own for name, kind in kinds if (own := _codes(kind.categories))}:
        frame.attrs[CODES] = _Shared(noted)


def restore_codes(frame: pd.DataFrame) -> None:
    """Give labels back the codes that they have lost. The frame must be our own shallow copy."""
    noted = frame.attrs.get(CODES)
    if not isinstance(noted, dict):
        return
    for i, (name, kind) in enumerate(frame.dtypes.items()):
        if name in noted and isinstance(kind, pd.CategoricalDtype):
            levels = kind.categories
            if _codes(levels) or levels.inferred_type != "string":
                continue
            if any(level in noted[name] for level in levels):
                labels = with_codes(levels, noted[name])
            elif sorted(noted[name].values()) != list(range(1, len(levels) + 1)):
                labels = pd.Index([*map(_Renamed, levels)], dtype=object)
            else:
                continue
            positions = frame.iloc[:, i].cat.codes
            restored: Any = pd.Categorical.from_codes(positions, labels, kind.ordered)
            frame.isetitem(i, restored)


def numbering(call: Call) -> dict[str, float] | list[Any] | None:
    """What as.numeric() learns: the stored code of each label, or else a factor's levels."""
    x, node = call["x"], call.node.args[0]
    if x.kind != "factor":
        return None
    while node.calls("I"):
        node = node.args[0]
    codes = _codes(x.levels) if node.kind == "name" else {}  # factor() forgets them, as in R
    renamed = node.kind == "name" and any(isinstance(level, _Renamed) for level in x.levels[:1])
    if (codes or renamed) and (added := [str(level) for level in x.levels if level not in codes]):
        warn(
            f"as.numeric() gives the positions of the levels of `{node.label}`, not the codes in "
            f"its file, which has none for {listing(added)}. Map the levels to numbers yourself.",
            UserWarning,
        )
        codes = {}
    return codes or x.levels.tolist()


def stored_codes(levels: pd.Index, learnt: Mapping[str, float]) -> Floats:
    """New rows may bring codes of their own, name the fit's labels, or hold plain codes."""
    known, texts = {**learnt, **_codes(levels)}, level_texts(levels)
    plain = np.asarray(pd.to_numeric(texts, errors="coerce"), np.float64)
    if levels.dtype.kind in "iuf":
        return plain
    return np.array([known.get(t, own) for t, own in zip(texts, plain, strict=True)], np.float64)
