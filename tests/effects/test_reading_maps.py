"""Maps as other programs write them give the same covariance, or a remedy that does."""

import numpy as np
import pandas as pd
import pytest

import jfrail as jf
from jfrail.effects import Correlated, Pedigree, Spatial

PATH = [(1, 2), (2, 3), (3, 4)]


def assert_alike(one, other, levels):
    one, other = (x.covariance(pd.Index(levels), "g") for x in (one, other))
    assert one.levels.tolist() == other.levels.tolist()
    for a, b in zip(one.sets, other.sets, strict=True):
        np.testing.assert_array_equal(a.members, b.members)
        np.testing.assert_allclose(a.variances, b.variances)


@pytest.mark.parametrize(
    ("kind", "text", "remedy"),
    [
        (Spatial, "1,2\n2,3\n3,4\n", "from,to"),
        (Pedigree, "1,0,0\n2,0,0\n3,1,2\n", "id,father,mother"),
        (Correlated, "1,0.5\n0.5,1\n", "levels' labels"),
    ],
)
def test_a_file_without_a_header_is_told_to_get_one(tmp_path, kind, text, remedy):
    (path := tmp_path / "bare.csv").write_text(text)
    with pytest.raises(jf.DataError, match=remedy) as caught:
        kind(path)
    assert "header_row" not in str(caught.value)


def test_a_frame_whose_names_are_its_first_border_is_refused():
    with pytest.raises(jf.DataError, match="look like regions"):
        Spatial(pd.DataFrame(PATH[1:], columns=["1", "2"]))


@pytest.mark.parametrize("labels", [[1, 2, 3, 4], list("abcd")])
@pytest.mark.parametrize("index", [True, False])
def test_a_logical_matrix_in_a_file(tmp_path, labels, index):
    matrix = pd.DataFrame(np.eye(4, k=1) + np.eye(4, k=-1), labels, labels)
    (matrix > 0).to_csv(tmp_path / "map.csv", index=index)
    assert_alike(Spatial(tmp_path / "map.csv"), Spatial(matrix), labels)


def test_neighbour_lists_and_zero_for_no_neighbours():
    island, levels = Spatial([*PATH, (5, 5)]), [1, 2, 3, 4, 5]
    assert_alike(Spatial([*PATH, (5, 0)]), island, levels)
    for none in ([], [0]):
        assert_alike(Spatial({1: [2], 2: [1, 3], 3: [2, 4], 4: [3], 5: none}), island, levels)
    assert_alike(Spatial({"from": [1, 2, 3, 5], "to": [2, 3, 4, 5]}), island, levels)
    assert 0 in Spatial([*PATH, (4, 0)]).covariance(pd.Index(levels[:4]), "g").levels


def test_regions_without_rows_are_named():
    data = pd.DataFrame({"t": np.arange(1.0, 13), "g": [1, 2, 3, 4] * 3})
    model = jf.Model("Surv(t, 1) ~ (1 | g)", data, effects={"g": Spatial([*PATH, (4, 33)])})
    assert "g has 1 level with no rows: 33" in repr(model)
