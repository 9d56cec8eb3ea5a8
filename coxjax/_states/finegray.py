"""From rows that end in states to one cause and its competitors."""

from dataclasses import replace

import numpy as np

from coxjax._design import Design, Sample
from coxjax._display import counted
from coxjax._errors import DataError, listing, rows_named
from coxjax._histories.states import INITIAL
from coxjax._states.paths import refuse_repeated_subjects
from coxjax._states.response import StateRows
from coxjax._typing import Bools


def for_cause(design: Design, rows: StateRows, cause: object, robust: bool) -> Design:
    """The design whose events are those of `cause`, and which knows the rows that others end."""
    sample, origin = design.sample, rows.code(INITIAL)
    refuse_repeated_subjects(sample, rows.subjects)
    ended = (rows.target >= 0) & (rows.target != origin)
    event = ended & (rows.target == rows.code(cause))
    if not event.any():
        causes = rows.states[np.unique(rows.target[ended])]
        raise DataError(
            f"cause={cause!r} never occurs as an event in `{rows.name}` among the rows in use. "
            f"Choose one of {listing(causes)}."
        )
    if (late := rows.current != origin).any():
        raise DataError(
            f"A subject is followed after its first event in {rows_named(sample.index, late)}. "
            "Competing risks end the follow-up: keep each subject's rows up to its first event."
        )
    competing = ended & ~event
    notes = *sample.notes, *_notes(sample, cause, competing)
    if not robust:
        notes = *notes, "The variance is model-based: it takes the censoring weights as counts."
    return replace(design, sample=replace(sample, event=event, competing=competing, notes=notes))


def _notes(sample: Sample, cause: object, competing: Bools) -> list[str]:
    copies = competing if sample.frequencies is None else sample.frequencies[competing]
    notes = [f"Cause: {cause}; {counted(round(float(copies.sum())), 'competing event')}"]
    if sample.weights is not None:
        notes.append("The censoring curve ignores the sampling weights.")
    if sample.n_dropped:
        notes.append("The dropped rows are left out of the censoring curve too.")
    return notes
