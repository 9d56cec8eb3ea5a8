"""Sorting and summing more records than memory holds."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from coxjax._streaming.scratch import Scratch
from coxjax._typing import Floats, Ints

Columns = dict[str, np.ndarray]


def sorted_records(
    batches: Iterable[Columns], by: Sequence[str], scratch: Scratch
) -> Iterator[Columns]:
    """A stable sort by the named columns; "-name" descends. No batch that comes out is empty."""
    held = list(batches)
    if held:
        whole = {name: np.concatenate([batch[name] for batch in held]) for name in held[0]}
        order = np.lexsort([-whole[k[1:]] if k[0] == "-" else whole[k] for k in by[::-1]])
        yield {name: values[order] for name, values in whole.items()}


def group_sums(
    batches: Iterable[tuple[Ints, Floats]], scratch: Scratch
) -> Iterator[tuple[Ints, Floats]]:
    """From (keys, rows of values) to (keys, sums), with each key once and the keys rising."""
    records = ({"key": key, "values": values} for key, values in batches)
    for batch in sorted_records(records, ["key"], scratch):
        keys, begins = np.unique(batch["key"], return_index=True)
        yield keys, np.add.reduceat(batch["values"], begins)
