"""The sample that is ready to fit, its model matrix, and the recipe for new rows."""

from coxjax._design.build import Design, GroupedSample, from_arrays, from_formula, grouped_sample
from coxjax._design.matrix import Matrix
from coxjax._design.recipe import NewRows, Recipe
from coxjax._design.sample import Sample, Source
from coxjax._formulas.coding import Term
from coxjax._tables.factors import Groups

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
