import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline, CubicSpline

from jfrail.core import limits
from jfrail.core.errors import DataError, ModelError
from jfrail.data.design import build_design, covariates
from jfrail.data.design.evaluate import Evaluator

SURV = "Surv(time, status) ~ "
RICH = SURV + (
    "scale(frail) + poly(age, 2) + disease * female + ns(id, 3) + bs(u, df=4) + I(site == 'a')"
    " + offset(log(age)) + strata(recurrence) + cluster(id)"
)


@pytest.fixture
def table(kidney):
    rng = np.random.default_rng(0)
    return kidney.assign(u=rng.normal(size=76), site=rng.choice(list("abc"), 76))


def assert_same_span(x, other):
    ones = np.ones((len(x), 1))
    ranks = [np.linalg.matrix_rank(np.hstack([ones, *m]), 1e-7) for m in ([x], [other], [x, other])]
    assert ranks == [x.shape[1] + 1] * 3


@pytest.mark.parametrize(
    "terms", ["age + disease", "age * site", "age:site", "site:C(sex)", "site:C(sex) + site"]
)
def test_the_matrix_spans_what_formulaic_alone_makes(table, terms):
    x = build_design(SURV + terms, table).covariates.x
    assert_same_span(x, formulaic.model_matrix(terms, table).to_numpy(float))


def test_each_name_describes_its_column(table):
    design = build_design(SURV + "site:age + disease * female + site", table)
    parts = dict(table[["age", "female"]].items())
    for name in ("site", "disease"):
        parts |= {f"{name}[{level}]": table[name] == level for level in set(table[name])}
    for name, column in zip(design.coef_names, design.covariates.x.T, strict=True):
        np.testing.assert_array_equal(column, np.prod([parts[p] for p in name.split(":")], axis=0))


def test_both_routes_to_the_matrix_agree(table):
    formula = build_design(SURV + "age + disease + poly(u, 2) + female", table).parsed
    variables = {x: covariates.read_variable(x, Evaluator(table)) for x in formula.variables}
    direct = covariates.main_effects(list(variables.values()), 76)
    general = covariates.with_interactions(formula, variables, 76, [])
    np.testing.assert_array_equal(direct[0], general[0])
    assert direct[1] == general[1]


def test_bases_match_scipy(table):
    u = table["u"].to_numpy()
    knots = np.quantile(u, [0, 1 / 3, 2 / 3, 1])
    x = {b: build_design(SURV + b, table).covariates.x for b in ("bs(u,5)", "ns(u,3)", "poly(u,3)")}
    padded = np.pad(knots, 3, "edge")
    expected = BSpline.design_matrix(u, padded, 3).toarray()[:, 1:]
    np.testing.assert_allclose(x["bs(u,5)"], expected, atol=1e-12)
    assert_same_span(x["ns(u,3)"], CubicSpline(knots, np.eye(4), bc_type="natural")(u))
    assert_same_span(x["poly(u,3)"], np.vander(u, 4))


def test_a_natural_spline_is_linear_beyond_the_data(table):
    x = build_design(SURV + "ns(u, 3)", table).encode({"u": [5.0, 6.0, 7.0]}).x
    np.testing.assert_allclose(x[2] - x[1], x[1] - x[0])


@pytest.mark.parametrize("row", [0, 41, 75])
def test_one_new_row_is_coded_as_in_the_fitted_table(table, row):
    design = pickle.loads(pickle.dumps(build_design(RICH, table)))
    alone = design.encode(table.drop(columns=["time", "status"]).iloc[[row]])
    for name in ("x", "offset", "stratum", "cluster"):
        fitted = getattr(design.covariates, name)[row]
        np.testing.assert_allclose(getattr(alone, name)[0], fitted, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"disease": "gn"}, "'disease' has a level that the fitted data lack.*'gn'"),
        ({"site": "A"}, "'site' has a level"),
        ({"recurrence": 3}, "'recurrence' has a level"),
        ({"age": np.nan}, "'age' is missing in 1 row"),
        ({"u": "high"}, "'u' is not a number"),
    ],
)
def test_new_data_that_cannot_be_coded_are_refused(table, change, message):
    with pytest.raises(DataError, match=message):
        build_design(RICH, table).encode(table[:1].assign(**change))


def test_an_unseen_combination_of_strata_is_refused(table):
    seen = table[(table["sex"] == 2) | (table["recurrence"] == 1)]
    design = build_design(SURV + "strata(sex) + strata(recurrence)", seen)
    assert design.strata.tolist() == ["1, 1", "2, 1", "2, 2"]
    with pytest.raises(DataError, match="stratum that the fitted data lack"):
        design.encode({"sex": 1, "recurrence": 2})


def test_clusters_of_new_data(kidney):
    design = build_design(SURV + "age + cluster(id)", kidney)
    assert design.encode({"age": 1, "id": [2, 99, None]}).cluster.tolist() == [1, -1, -1]
    assert design.encode({"age": 1, "id": ["2", "new"]}).cluster.tolist() == [1, -1]
    assert design.encode({"age": 1}).cluster.tolist() == [-1]
    with pytest.raises(DataError, match="no column 'id'"):
        design.encode({"age": 1}, need_cluster=True)


def test_a_design_rebuilds_from_its_own_columns(table):
    table.loc[[3, 9], "u"] = np.nan
    design = build_design(RICH, table, missing="drop")
    assert "Dropped 2 of 76 rows" in design.notes[0]
    assert design.table.index.tolist() == sorted(set(range(76)) - {3, 9})
    again = build_design(RICH, design.table[design.columns])
    np.testing.assert_equal(vars(again.covariates), vars(design.covariates))
    np.testing.assert_equal(vars(again.outcome), vars(design.outcome))


def test_take_keeps_the_coding(table):
    design = build_design(RICH, table)
    part = design.take(design.covariates.cluster == 20)
    np.testing.assert_array_equal(part.covariates.x, design.covariates.x[40:42])
    assert part.clusters[part.covariates.cluster].tolist() == part.table["id"].tolist() == [21, 21]
    assert part.outcome.stop.tolist() == [152, 562]


def test_later_edits_to_the_table_do_not_reach_the_design(table):
    design = build_design(SURV + "u", table)
    table.loc[0, "u"] = 99.0
    assert design.table.loc[0, "u"] == design.covariates.x[0, 0] != 99


@pytest.mark.parametrize("gap", [None, np.nan, "", " ", "NA", "nan"])
def test_a_missing_cluster_id_is_an_error(kidney, gap):
    kidney["id"] = [gap if row == 4 else f"p{row // 2}" for row in range(76)]
    with pytest.raises(DataError, match=r"'id' is missing in 1 row \(index 4\).*missing='drop'"):
        build_design(SURV + "cluster(id)", kidney)


@pytest.mark.parametrize(
    ("ids", "labels"),
    [
        (["7", "007"], ["007", "7"]),
        ([7, "007"], ["007", "7"]),
        ([10.0, 9.0], [9, 10]),
        ([2**60 + 1, 2**60], [2**60, 2**60 + 1]),
        (pd.Categorical(["b", "a"], ["c", "b", "a"]), ["a", "b"]),
        (pd.array([3, 1], "Int64"), [1, 3]),
    ],
)
def test_cluster_labels_are_kept_and_sorted(ids, labels):
    design = build_design(SURV + "cluster(id)", pd.DataFrame({"time": 1, "status": 1, "id": ids}))
    assert design.clusters.tolist() == labels
    assert design.covariates.cluster.tolist() == [1, 0]


def test_categories_give_the_reference_and_unused_ones_go(kidney):
    kidney["disease"] = pd.Categorical(kidney["disease"], ["unused", "Other", "PKD", "GN", "AN"])
    kidney["band"] = pd.cut(kidney["age"], [0, 5, 40, 100])
    names = build_design(SURV + "disease + band", kidney).coef_names
    assert names == ["disease[PKD]", "disease[GN]", "disease[AN]", "band[(40, 100]]"]


def spoil(column, row, value):
    return column.astype(object).mask(column.index == row, value)


@pytest.mark.parametrize(
    ("terms", "x", "message"),
    [
        ("x", lambda t: spoil(t.age, 5, "old"), r"'x' holds numbers.*\(index 5\): 'old'"),
        ("x", lambda t: spoil(t.female, 5, "?"), r"index 5.*factor\(x\)"),
        ("x", lambda t: spoil(t.age, 5, "<18"), "index 5"),
        ("x", lambda t: t.age.astype(str) + " kg", "has text"),
        ("x", lambda t: t.age.astype(str), r"as.numeric\(x\)"),
        ("x", lambda t: spoil(t.disease, 2, "gn"), r"'GN' only in case, spaces.*index 2"),
        ("x", lambda t: spoil(t.disease, 2, "GN."), r"last stop.*index 2"),
        ("factor(x)", lambda t: spoil(t.disease, 2, "GN "), "case, spaces"),
        ("I(x == 'GN')", lambda t: spoil(t.disease, 2, "Gn"), "case, spaces"),
        ("strata(x)", lambda t: spoil(t.disease, 2, "gn").astype("category"), "case, spaces"),
        ("cluster(x)", lambda t: spoil(t.disease, 2, " GN"), "case, spaces"),
        ("cluster(x)", lambda t: t.id + 1e17, "too large"),
        ("I(x == 'gm')", lambda t: t.disease, "no row has 'gm'"),
        ("x", lambda t: pd.to_datetime(t.age, unit="D"), "holds dates"),
        ("x", lambda t: pd.to_datetime(t.age, unit="D").astype(str), "holds dates"),
        ("log(x)", lambda t: t.female, r"'log\(x\)' is not finite in 20 rows"),
        ("I(sqrt(x) > 1)", lambda t: t.u, "undefined"),
        ("offset(x)", lambda t: np.inf, "not finite"),
        ("x", lambda t: 3, "'x' is constant"),
        ("x", lambda t: "a", "'x' is constant"),
        ("scale(x)", lambda t: 3, "is constant"),
        ("x", lambda t: (t.u + 0.1) - t.u, "'x' is constant"),
        ("u + age + x", lambda t: 2 * t.age - 7, "'x' is collinear with 'age', so"),
        ("x + u", lambda t: t.u / 100 + 1e9, "'u' is collinear with 'x'"),
        ("disease + x", lambda t: t.disease == "AN", "collinear with 'disease"),
        ("x + strata(sex)", lambda t: t.female, "constant within each stratum"),
        ("age + x + strata(sex)", lambda t: t.age + t.sex, "collinear with 'age' and the strata"),
        ("ns(x, 4)", lambda t: t.female, "knots"),
        ("Age", lambda t: 0, "no column 'Age'. Did you mean 'age'"),
    ],
)
def test_a_column_that_would_be_misread_is_refused(table, terms, x, message):
    with pytest.raises(DataError, match=message):
        build_design(SURV + terms, table.assign(x=x))


def test_more_coefficients_than_rows_are_refused(table):
    with pytest.raises(DataError, match="collinear"):
        build_design(SURV + "u + age + I(u^2) + I(u^3)", table[:3])


@pytest.mark.parametrize(
    ("term", "levels"),
    [("x", ["0", "0", "3", "1-2"]), ("x", ["0 to 9", "10 to 19"]), ("I(x)", ["AA", "Aa", "aa"])],
)
def test_levels_that_only_look_like_mistakes_pass(kidney, term, levels):
    design = build_design(SURV + term, kidney.assign(x=np.resize(levels, 76)))
    assert design.coef_names == [f"x[{level}]" for level in sorted(set(levels))[1:]]


def test_covariates_far_from_zero_pass_unchanged(table):
    table = table.assign(big=1e9 + table["u"], year=2000 + table["id"] % 9, tiny=table.age * 1e-12)
    design = build_design("Surv(time * 86400, status) ~ big + year + I(year^2) + tiny", table)
    np.testing.assert_array_equal(design.covariates.x[:, [0, 1, 3]], table[["big", "year", "tiny"]])


@pytest.mark.parametrize(
    ("terms", "note"),
    [
        ("disease", "no events in disease[AN]"),
        ("an", "no events in an = 1"),
        ("strata(disease)", "no events in stratum AN"),
        ("cluster(frail)", "1.1 and 1.10"),
    ],
)
def test_weak_spots_are_noted(kidney, terms, note):
    an = kidney["disease"] == "AN"
    table = kidney.assign(an=an, status=kidney["status"].mask(an, 0))
    (found,) = build_design(SURV + terms, table).notes
    assert note in found


def test_limits_on_levels_and_cells(kidney, monkeypatch):
    many = pd.DataFrame({"time": 1, "status": 1, "x": np.arange(1001)})
    with pytest.raises(DataError, match=r"1,001 levels.*cluster\(\)"):
        build_design(SURV + "factor(x)", many)
    monkeypatch.setattr(limits, "DESIGN_CELLS", limits.DESIGN_CELLS._replace(most=100))
    with pytest.raises(DataError, match="152 cells"):
        build_design(SURV + "age + sex", kidney)


def test_an_unknown_missing_option_is_refused(kidney):
    with pytest.raises(ModelError, match="raise, drop"):
        build_design(SURV + "1", kidney, missing="omit")


def test_terms_locate_their_coefficients():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"t": 1.0, "x": rng.normal(size=30), "g": list("abc") * 10})
    assert build_design("Surv(t, 1) ~ poly(x, 2) + g", table).terms == (
        (("poly(x, 2)",), (), (0, 1)),
        (("g",), ("g",), (2, 3)),
    )
    assert build_design("Surv(t, 1) ~ x:g + g", table).terms == (
        (("x", "g"), ("g",), (0, 1, 2)),
        (("g",), ("g",), (3, 4)),
    )
