"""Terms with a bar: the levels and columns of normal effects."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from jfrail.core.errors import DataError, FormulaError, JfrailWarning, ModelError
from jfrail.data import bundled as datasets
from jfrail.data.design import build_design
from jfrail.data.design.subjects import history_of, subjects_of
from jfrail.data.design.windows import windows_of


def made_up(seed, rows=120):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "time": rng.exponential(size=rows),
            "status": 1,
            "a": rng.choice(["p", "q", "r"], rows),
            "b": rng.integers(8, 12, rows),
            "c": rng.integers(0, 2, rows),
            "f": rng.choice(["u", "v", "w"], rows),
            "x": rng.normal(size=rows),
            "y": rng.normal(size=rows),
            "flag": rng.random(rows) < 0.5,
        }
    )


TABLE = made_up(0)
CGD = datasets.load("cgd")


def design_of(terms, table=TABLE, **options):
    return build_design(f"Surv(time, status) ~ {terms}", table, **options)


def column(table, name):
    """A column from its name alone."""
    values = np.ones(len(table))
    for part in name.split(":"):
        if part.startswith("f["):
            values = values * (table.f == part[2])
        elif part != "intercept":
            values = values * table.eval(part)
    return values


# Each grouping is its name, and then its columns with a slash between independent blocks.
MEANINGS = {
    "(1 | a/b)": {"a": "intercept", "a:b": "intercept"},
    "(1 | a/b/c)": {"a": "intercept", "a:b": "intercept", "a:b:c": "intercept"},
    "(1 | b) + x + (1 | a)": {"b": "intercept", "a": "intercept"},
    "cluster(c) + (1 | a:b)": {"a:b": "intercept"},
    "(1 | a) + frailty(b)": {"a": "intercept"},
    "(x | a)": {"a": "intercept x"},
    "(0 + x + 1 | a)": {"a": "intercept x"},
    "(0 + x | a)": {"a": "x"},
    "(x - 1 | a) + (-1 + y | b)": {"a": "x", "b": "y"},
    "(x + y || a/b)": {"a": "intercept / x / y", "a:b": "intercept / x / y"},
    "(0 + x | a:b) + (y | b:a)": {"a:b": "intercept y / x"},
    "(f + exp(x) | a)": {"a": "intercept f[v] f[w] exp(x)"},
    "(0 + x + f | a)": {"a": "x f[u] f[v] f[w]"},
    "(f * x | a)": {"a": "intercept f[v] f[w] x f[v]:x f[w]:x"},
    "(0 + f * x | a)": {"a": "f[u] f[v] f[w] x f[v]:x f[w]:x"},
    "(1 | a) + (0 + f:x | a)": {"a": "intercept / f[u]:x f[v]:x f[w]:x"},
    "(1 + flag || b)": {"b": "intercept / flag"},
}


@pytest.mark.parametrize(("seed", "terms"), list(enumerate(MEANINGS)))
def test_against_a_construction_by_hand(seed, terms):
    table = made_up(seed)
    design = pickle.loads(pickle.dumps(design_of(terms, table)))
    assert [grouping.name for grouping in design.groupings] == list(MEANINGS[terms])
    assert all("has no fixed term" in note for note in design.notes)
    z = []
    for grouping, codes in zip(design.groupings, design.covariates.level.T, strict=True):
        blocks = [block.split() for block in MEANINGS[terms][grouping.name].split("/")]
        pairs = [(name, code) for code, block in enumerate(blocks) for name in block]
        assert list(zip(grouping.terms, grouping.blocks, strict=True)) == pairs
        labels = table[grouping.name.split(":")].astype(str).agg(":".join, axis=1)
        assert grouping.levels[codes].astype(str).tolist() == labels.tolist()
        assert grouping.levels.is_monotonic_increasing and len(grouping.levels) == labels.nunique()
        z += [column(table, name) for name, _ in pairs]
    np.testing.assert_allclose(design.covariates.z, np.column_stack(z))
    for part in (design.encode(table.iloc[[77, 3]]), design.take(np.array([77, 3])).covariates):
        np.testing.assert_array_equal(part.level, design.covariates.level[[77, 3]])
        np.testing.assert_allclose(part.z, design.covariates.z[[77, 3]])


@pytest.mark.parametrize("terms", ["(1 | a:b)", "1 | a:b", "(1 || a:b)", "(1 | a:b) + (1 || a:b)"])
def test_a_lone_intercept_is_the_frailty_unless_it_is_named(terms):
    design, named = design_of(terms), design_of(terms, effects=("a:b",))
    np.testing.assert_equal(vars(design.covariates), vars(design_of("cluster(a:b)").covariates))
    assert design.groupings == () and design.covariates.level is design.covariates.z is None
    assert named.cluster_name is None and len(named.clusters) == len(TABLE)
    np.testing.assert_array_equal(named.covariates.level[:, 0], design.covariates.cluster)


def test_effects_must_name_a_group():
    with pytest.raises(ModelError, match="Choose from: a, a:b"):
        design_of("(1 | a/b)", effects=("b",))
    with pytest.raises(ModelError, match=r"It is the cluster.*write \(1 \| b\)"):
        design_of("cluster(b)", effects=("b",))


def test_a_double_bar_in_an_expression_is_a_logical_or():
    covariates = design_of("I(flag || c) + (0 + as.numeric(flag || c) || a)").covariates
    np.testing.assert_array_equal(covariates.x[:, 0], TABLE.flag | (TABLE.c == 1))
    np.testing.assert_array_equal(covariates.z, covariates.x)


def test_distinct_pairs_have_distinct_labels():
    pairs = [("p:q", "r"), ("p", "q:r"), ('"p', 'q":r'), ("p", "r"), ('"p:q"', "r")]
    table = pd.DataFrame(pairs, columns=["a", "b"]).assign(time=1.0, status=1)
    design = design_of("(1 | a:b)", table, effects=("a:b",))
    assert design.groupings[0].levels.nunique() == len(set(design.covariates.level[:, 0])) == 5
    np.testing.assert_array_equal(design.encode(table).level, design.covariates.level)


def labels_in(design, new, **options):
    codes = design.encode(new, **options).level.T
    return [
        [*x.levels, None][i] for x, own in zip(design.groupings, codes, strict=True) for i in own
    ]


@pytest.mark.parametrize("nine", [9, 9.0, "9", "9.0"])
def test_new_labels_are_matched_however_they_are_stored(nine):
    found = labels_in(design_of("(1 | b/a)"), {"b": [nine, nine, None], "a": ["q", "new", "q"]})
    assert found == [9, 9, None, "9:q", None, None]


def test_what_new_data_must_give():
    design = design_of("(1 | a/b) + (0 + x | a)")
    assert design.parsed.predictor_columns == ["x"]
    assert set(design.columns) == {"time", "status", "x", "a", "b"}
    assert labels_in(design, {"x": [1], "a": ["p"]}, need_groups=("a",)) == ["p", None]
    with pytest.raises(DataError, match="no column 'b'"):
        design.encode({"x": [1], "a": ["p"]}, need_groups=("a:b",))
    with pytest.raises(DataError, match="'a' is missing"):
        design.encode({"x": [1], "a": [None]}, need_groups=("a",))
    with pytest.raises(DataError, match="no column 'x'"):
        design.encode({"a": ["p"]})


def test_levels_without_rows_can_be_added():
    design = design_of("(1 | b/a)")
    added = [pd.Index([1]), pd.Index(["1:new"])]
    longer = [
        x._replace(levels=x.levels.append(y)) for x, y in zip(design.groupings, added, strict=True)
    ]
    found = labels_in(replace(design, groupings=tuple(longer)), {"b": [1.0, 8], "a": ["new", "p"]})
    assert found == [1, 8, "1:new", "8:p"]


@pytest.mark.parametrize("name", ["x", "b"])
def test_missing_slopes_and_labels(name):
    table = TABLE.assign(**{name: TABLE[name].mask(TABLE.index == 5)})
    with pytest.raises(DataError, match=f"'{name}' is missing in 1 row"):
        design_of("(x | a/b)", table)
    kept = design_of("(x | a/b)", table, missing="drop").covariates
    np.testing.assert_equal(vars(kept), vars(design_of("(x | a/b)", TABLE.drop(5)).covariates))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + 1 | a", "lacks its parentheses"),
        ("x || a", "lacks its parentheses"),
        ("1 | a + x", "lacks its parentheses"),
        ("(1 | a + b)", r"write \(1 \| a\) \+ \(1 \| b\)"),
        ("(0 | a)", "has no effects"),
        ("x:(1 | a)", r"\(1 \| a\) cannot be part of an interaction"),
        ("(x > 0 | y > 0)", r"write I\(x > 0 \| y > 0\)"),
        ("(flag or c)", r"write I\(flag or c\)"),
        ("(x | a | b)", "must have one bar"),
        ("(x | 1)", "names the groups"),
        ("(. | a)", "A dot cannot"),
        ("(strata(f) | a)", "cannot be inside"),
        ("(x | cluster(a))", "cannot be inside"),
        ("(1 | a) + (x | a)", "The intercept is given twice"),
        ("(0 + x + y | a) + (0 + x + y || a)", "x is given twice"),
        ("(0 + f | a) + (0 + factor(f) | a)", "given twice"),
        ("(x | status)", "has one level"),
        ("(0 + status | a)", "'status' is constant"),
        ("(x + I(2 * x + 1) || a)", "collinear with 'x'"),
        ("(1 + f || a)", r"as.numeric\(f == 'v'\)"),
        ("(poly(x, 10) | a)", "11 columns, and the limit is 10"),
        (" + ".join(f"(1 | g{i})" for i in range(9)), "9 groupings, and the limit is 8"),
        ("cluster(a/b/c)", r"cluster\(a:b:c\) \+ \(1 \| a/b\)"),
        ("cluster(a) + frailty(b)", r"cluster\(id\) \+ \(1 \| g\)"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises((FormulaError, DataError), match=message):
        design_of(terms)


def test_the_number_of_effects_is_limited():
    table = made_up(0, 70_000).assign(b=np.arange(70_000))
    with pytest.raises(DataError, match="210,000 effects"):
        design_of("(x + y | b)", table)


@pytest.mark.parametrize(
    ("terms", "note"),
    [
        ("strata(a) + (1 | a/b)", "'a' already has a hazard of its own through strata(a)"),
        ("factor(b) + (x | b)", "through the term factor(b)"),
        ("(b | a:b)", "No level of 'a:b' has two values of 'b'"),
        ("(I(x + 4) | a)", "refers to I(x + 4) = 0"),
        ("(x | I(b / 10))", "are one level"),
        ("(0 + flag | a)", "factor(flag) for lme4's"),
        ("(flag | c)", "I(flag | c) for a logical or"),
        ("(0 + f || a)", "f[u], f[v], f[w] are correlated"),
        ("y + (1 + x | a)", "forced to be 0. Unless that is meant, add x to"),
        (". + (x | b)", "'b' a covariate as well as a group"),
    ],
)
def test_notes(terms, note):
    assert note in " ".join(design_of(terms).notes)


@pytest.mark.parametrize(
    "terms",
    ["x + strata(a) + (0 + x | a)", "factor(c) + (I(c + 7) | a)", "flag + (1 + flag | c)"],
)
def test_sound_terms_get_no_note(terms):
    assert design_of(terms).notes == ()


@pytest.mark.parametrize(
    "terms",
    [
        "(1 | center/id)",
        "(1 | id) + (1 | center)",
        "(1 | id/enum)",
        "(treat | center)",
        "(1 | center) + (1 | period)",
        "(1 | center/id) + entry(tstart, id)",
    ],
)
def test_the_subjects_of_cgd(terms):
    table = CGD.assign(period=CGD.tstart // 15)
    design = build_design(f"Surv(tstart, tstop, status) ~ {terms}", table)
    subjects = subjects_of(design)
    np.testing.assert_array_equal(pd.factorize(subjects.codes)[0], pd.factorize(CGD.id)[0])
    assert history_of(design) == "recurrent" and not subjects.doubtful


def test_split_rows_and_sudden_events_go_by_the_groups():
    rows = {"id": [1, 1, 2, 3], "start": [0, 2, 0, 2], "stop": [2, 3, 1, 2], "event": [0, 1, 1, 1]}
    with pytest.warns(JfrailWarning, match="for id 3 at 2"):
        design = build_design("Surv(start, stop, event) ~ (1 | id)", rows, effects=("id",))
    assert history_of(design) == "split"


def test_simulation_keeps_rows_apart_whose_slopes_differ():
    def windows(terms):
        design = build_design(f"Surv(tstart, tstop, status) ~ {terms}", CGD)
        return len(windows_of(design, subjects_of(design)).rows)

    assert windows("(1 | center/id)") == CGD.id.nunique()
    assert windows("(enum | id)") == windows("(1 | id/enum)") == len(CGD)


def test_a_new_outcome_must_not_change_the_groups():
    design = design_of("(x | round(time))")
    outcome = replace(design.outcome, stop=design.outcome.stop + 1)
    with pytest.raises(FormulaError, match="part of the outcome and of a group"):
        design.with_outcome(np.arange(len(TABLE)), outcome)
