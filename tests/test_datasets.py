import numpy as np
import pytest

from jfrail.core.errors import DataError
from jfrail.data import bundled as datasets
from jfrail.data.design.request import Request
from jfrail.data.design.several import read_design

# Rows, clusters and each outcome's events, as the studies report them.
PUBLISHED = {
    "kidney": (76, 38, 58),
    "rats": (150, 50, 40),
    "retinopathy": (394, 197, 155),
    "cgd": (203, 128, 76),
    "bladder2": (178, 85, 112),
    "coal": (191, 191, 191),
    "bladder1": (292, 116, 189, 28),
    "mgus2": (1384, 1384, 115, 860),
    "colon": (929, 929, 38, 468),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_example_formula_finds_the_published_counts(name):
    formula = datasets.catalog().set_index("name").loc[name, "formula"]
    table = datasets.load(name)
    design = read_design(Request(formula), table)
    events = [own.outcome.events.sum() for own in design.outcomes.values()]
    assert (len(table), len(design.clusters), *events) == PUBLISHED[name]
    assert design.notes == ()


def test_the_catalog_lists_every_set():
    assert datasets.catalog()["name"].tolist() == list(PUBLISHED)


def test_kidney_has_female_and_recurrence():
    kidney = datasets.load("kidney")
    assert kidney["female"].sum() == 2 * 28
    assert kidney["recurrence"].tolist() == [1, 2] * 38


def test_each_litter_has_one_treated_rat():
    assert (datasets.load("rats").groupby("litter")["rx"].sum() == 1).all()


def test_coal_rows_tile_the_study_window():
    coal = datasets.load("coal")
    np.testing.assert_array_equal(coal["start"][1:], coal["stop"][:-1])
    np.testing.assert_allclose(1851 + coal["stop"], coal["date"])
    days = (np.datetime64("1962-03-22") - np.datetime64("1851-03-15")).astype(int) + 1
    assert (coal["stop"] - coal["start"]).sum() * 365.25 == pytest.approx(days)


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(DataError, match="Did you mean 'kidney'"):
        datasets.load("kidny")
