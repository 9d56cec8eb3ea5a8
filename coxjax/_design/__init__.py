"""Frames, formulas and validation: from the user's data to rows that are ready to fit."""

from coxjax._design.build import Design, from_arrays, from_formula
from coxjax._design.grouped import GroupedSample, grouped_sample
from coxjax._design.recipe import NewRows, Recipe
from coxjax._design.sample import Groups, Matrix, Sample, Term
from coxjax._design.source import Source

__all__ = [
    "Design",
    "GroupedSample",
    "Groups",
    "Matrix",
    "NewRows",
    "Recipe",
    "Sample",
    "Source",
    "Term",
    "from_arrays",
    "from_formula",
    "grouped_sample",
]
