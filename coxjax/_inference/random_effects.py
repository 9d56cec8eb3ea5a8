"""The fitted random effects of rows. A row of a new group has the effect 0."""

from collections.abc import Sequence

import numpy as np

from coxjax._design import NewRows
from coxjax._errors import rows_named, warn
from coxjax._inference.fitted import Fitted
from coxjax._inference.penalised import Effects
from coxjax._tables.frames import as_table
from coxjax._typing import Floats, Ints


def effects_of(model: Fitted) -> tuple[Effects, ...]:
    """The fit's frailty terms, if any."""
    return model.penalties.effects


def fitted_groups(model: Fitted) -> tuple[Ints, ...]:
    """For each frailty term, the group of each fitted row."""
    return tuple(frailty.groups.codes for frailty in model.sample.frailties)


def row_effects(model: Fitted, groups: Sequence[Ints]) -> Floats | float:
    """The sum of each row's effects, given its code in each term; -1 stands for a new group."""
    pairs = zip(effects_of(model), groups, strict=True)
    return sum((np.append(term.values, 0.0)[codes] for term, codes in pairs), 0.0)


def warn_if_unseen(model: Fitted, newdata: object, new: NewRows, argument: str = "newdata") -> None:
    """A label that the fit never saw may be a slip, whereas leaving out the column is a choice."""
    recipe = model.recipe
    for (node, _), codes in zip(recipe.plan.frailties, new.groups, strict=True):
        if not (unseen := (codes < 0) & new.complete).any():
            continue
        table = as_table(newdata)
        if all(name in table for name in node.columns() if name in recipe.kinds):
            warn(
                f"{argument} names a group of {node.label} that the fit has not seen, in "
                f"{rows_named(new.index, unseen)}. It is taken as a new group: check its "
                "spelling. To ask for a new group without this warning, leave out the column.",
                UserWarning,
            )
