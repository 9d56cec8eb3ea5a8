import pandas as pd
import pytest

from coxjax import datasets

# dim() of each data set in R.
SHAPES = {
    "aml": (23, 3),
    "bladder": (340, 7),
    "bladder1": (294, 11),
    "bladder2": (178, 8),
    "cgd": (203, 16),
    "cgd0": (128, 20),
    "colon": (1858, 16),
    "diabetic": (394, 8),
    "heart": (172, 8),
    "jasa": (103, 14),
    "kidney": (76, 7),
    "lung": (228, 10),
    "mgus2": (1384, 11),
    "ovarian": (26, 6),
    "pbc": (418, 20),
    "pbcseq": (1945, 19),
    "rats": (300, 5),
    "rhDNase": (767, 8),
    "udca": (170, 15),
    "udca1": (170, 7),
    "udca2": (1360, 8),
    "veteran": (137, 8),
}


def test_names():
    assert datasets.names() == list(SHAPES)


@pytest.mark.parametrize("name", SHAPES)
def test_each_set_is_whole_and_described(name):
    data, about = datasets.load(name), datasets.describe(name)
    assert data.shape == SHAPES[name]
    assert list(about.columns) == list(data.columns)
    assert about.citation and "LGPL" in about.licence
    assert all(column in str(about) for column in data.columns)


def test_factors_keep_their_order_of_levels():
    celltype = datasets.load("veteran")["celltype"]
    assert list(celltype.cat.categories) == ["squamous", "smallcell", "adeno", "large"]
    assert list(celltype.value_counts(sort=False)) == [35, 48, 27, 27]
    assert datasets.load("heart")["transplant"].value_counts().to_dict() == {"0": 103, "1": 69}


def test_dates_and_full_precision():
    jasa = datasets.load("jasa")
    days = (jasa["accept.dt"] - jasa["birth.dt"]).dt.days
    assert (jasa["age"] == days / 365.25).all()
    assert (jasa["tx.date"].notna() == (jasa["transplant"] == 1)).all()


def test_each_load_is_a_new_copy():
    lung = datasets.load("lung")
    before = lung.copy()
    lung.loc[0, "time"] = -1
    pd.testing.assert_frame_equal(datasets.load("lung"), before)


@pytest.mark.parametrize("function", [datasets.load, datasets.describe])
def test_unknown_name(function):
    with pytest.raises(ValueError, match="Did you mean 'lung'"):
        function("Lung")
