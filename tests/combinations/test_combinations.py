"""Every feature, alone, in pairs and many at once, against every analysis of the fit."""

from functools import lru_cache

import pytest

from tests.combinations import models
from tests.combinations.analyses import ANALYSES, LATER_CALLS
from tests.combinations.case import Case
from tests.combinations.refusals import refusals
from tools import write_combinations

CELLS = [
    pytest.param(model, name, id=f"{'+'.join(model) or 'efron'}-{name}")
    for model in models.MODELS
    for name, analysis in ANALYSES.items()
    if analysis.applies(model) and (name == "fit" or not refusals(model, "fit"))
]


@pytest.fixture(scope="module")
def case_of(tmp_path_factory):
    table, folder = models.table(), tmp_path_factory.mktemp("combinations")
    return lru_cache(1)(lambda model: Case(model, table, folder))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("model", "analysis"), CELLS)
def test_cell_is_right_or_refused_with_a_reason(model, analysis, case_of):
    case, check = case_of(model), ANALYSES[analysis].check
    reasons = "|".join(refusal.message for refusal in refusals(model, analysis))
    if not reasons:
        check(case)
        return
    with pytest.raises(ValueError, match=reasons):
        check(case)
    for call in LATER_CALLS.get(analysis, ()):
        with pytest.raises(ValueError, match=reasons):
            call(case.fit)


def test_the_manual_has_the_table_of_refusals():
    page = write_combinations.PAGE.read_text("utf-8")
    assert write_combinations.render() == page, "Run python -m tools.write_combinations"
