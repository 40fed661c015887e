import contextlib
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jfrail.core.errors import FormulaError, JfrailError
from jfrail.data import bundled as datasets
from jfrail.data.design import build_design

SURV = "Surv(time, status) ~ "
TABLE = datasets.load("kidney").assign(day=np.datetime64("2020-01-01") + np.arange(76))


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("1", ""),
        ("sex + age + sex", "sex age"),
        ("disease - 1", "disease[GN] disease[Other] disease[PKD]"),
        ("0 + factor(sex)", "sex[2]"),
        ("-1 + C(sex, 2)", "sex[1]"),
        ("C(disease, Treatment('GN'))", "disease[AN] disease[Other] disease[PKD]"),
        ("relevel(factor(sex), ref = '2')", "sex[1]"),
        (
            "factor(disease, levels=c('PKD','GN','AN','Other'))",
            "disease[GN] disease[AN] disease[Other]",
        ),
        ("age * sex", "age sex age:sex"),
        ("age:sex + frail", "age:sex frail"),
        ("age * sex:frail", "age sex:frail age:sex:frail"),
        ("factor(sex) / age", "sex[2] sex[1]:age sex[2]:age"),
        ("(age + sex + frail)^2 - sex:age", "age sex frail age:frail sex:frail"),
        ("`age` + poly(frail,2)", "age poly(frail,2)[1] poly(frail,2)[2]"),
    ],
)
def test_coefficients_are_named_in_formula_order(kidney, terms, names):
    assert build_design(SURV + terms, kidney).coef_names == names.split()


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(age^2)", TABLE.age**2),
        ("I(-age**2 / 4 + 2^-1)", -(TABLE.age**2) / 4 + 0.5),
        ("I(age - sex - 2 * frail)", TABLE.age - TABLE.sex - 2 * TABLE.frail),
        ("I(age * 2^3^2)", TABLE.age * 512),
        ("np.log(age)", np.log(TABLE.age)),
        ("scale(age)", (TABLE.age - TABLE.age.mean()) / TABLE.age.std()),
        ("I(sex == 1 | age > 50 & frail < 1)", TABLE.eval("sex == 1 or (age > 50 and frail < 1)")),
        ("I(!sex == 1)", TABLE.sex != 1),
        ("(female == TRUE)", TABLE.female),
        ("I(disease %in% c('GN', 'AN'))", TABLE.disease.isin(["GN", "AN"])),
        ("I('GN' != disease)", TABLE.disease != "GN"),
        ("ifelse(female, pmin(age, 50), 0)", TABLE.female * TABLE.age.clip(upper=50)),
        ("I(day - as.Date('2019-12-31'))", np.arange(1, 77)),
        ("I(day >= '2020-02-01')", np.arange(76) >= 31),
    ],
)
def test_expressions_mean_what_they_do_in_r(term, expected):
    x = build_design(SURV + term, TABLE).covariates.x
    np.testing.assert_allclose(x[:, 0], np.asarray(expected, float))


def test_names_may_hold_dots_spaces_and_accents(kidney):
    table = kidney.rename(columns={"time": "t.stop", "age": "a\u0302ge (years)", "sex": "sexé"})
    design = build_design("Surv(event = status, time = t.stop) ~ `âge (years)` + sexé", table)
    assert design.coef_names == ["âge (years)", "sexé"]
    np.testing.assert_array_equal(design.outcome.stop, kidney["time"])


@pytest.mark.parametrize("term", ["cluster(id)", "frailty(id)", "(1 | id)", "cluster(factor(id))"])
def test_every_spelling_of_the_cluster_term(kidney, term):
    design = build_design(SURV + "age + " + term, kidney)
    np.testing.assert_array_equal(design.covariates.cluster, kidney["id"] - 1)
    assert design.coef_names == ["age"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("cluster(id) + frailty(sex)", "more than one frailty"),
        ("cluster(sex/id)", r"cluster\(sex:id\) \+ \(1 \| sex\)"),
        ("cluster(id + sex)", r"cluster\(id\) \+ \(1 \| sex\)"),
        ("frailty(id, dist='stable')", "'gamma', 'gaussian' or 't'"),
        ("age * cluster(id)", "interaction"),
        ("log(offset(age))", "cannot use offset"),
        ("entry(1) + entry(2)", "more than one entry"),
        ("age^2", r"write I\(age\^2\)"),
        ("age / 10", "inside I"),
        ("age - sex", "not in the formula"),
        ("age group", "backticks"),
        ("log(age", "ends where"),
        ("exp(age, 10)", r"exp\(x\)"),
        ("lgo(age)", "Did you mean 'log'"),
        ("stata(sex)", "Did you mean 'strata'"),
        ("frailty.lognormal(id)", r"Write cluster\(id\)"),
        ("cosh(age)", "Compute cosh"),
        ("cluster(1:76)", "leave the term out"),
        ("frailty(id, theta=-1)", "theta from 0"),
        ("pspline(age, nterm=8)", r"ns\(age, df=4\)"),
        ("ridge(age, theta=4)", r"'coef\[scale\(age\)\]': 'Normal\(0, 0.5\)'"),
        ("poly(age, 2)[, 1]", "name each column alone"),
        ("poly(age, sex, degree=2)", "each power and product"),
        ("factor(sex, exclude=2)", "remove those rows"),
        ("poly(age, sex)", "must be a number"),
        ("log(poly(age, 2))", "several columns"),
        ("age ~ sex", "outcome"),
    ],
)
def test_what_cannot_be_honoured_is_refused(kidney, terms, message):
    with pytest.raises(FormulaError, match=message):
        build_design(SURV + terms, kidney)


@pytest.mark.parametrize(
    "formula",
    ["time ~ age", "Surv() ~ 1", "Surv(time, type='right', event=1, time2=2) ~ 1", "age", 7],
)
def test_the_outcome_must_be_a_known_form(kidney, formula):
    with pytest.raises(FormulaError, match=r"Surv\(time, "):
        build_design(formula, kidney)


@pytest.mark.parametrize(
    "code",
    [
        "open('made', 'w')",
        "I(__import__('pathlib').Path('made').touch())",
        "age.to_csv('made')",
        "np.savetxt('made', age)",
        "{age.to_csv('made')}",
        "C(sex, open('made', 'w'))",
        "offset(eval('1'))",
        "I([x for x in age])",
        "I((lambda: age)())",
        "I(age.values)",
        "I(age * TABLE)",
    ],
)
def test_a_formula_is_never_a_program(kidney, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(JfrailError):
        build_design(SURV + code, kidney)
    assert not list(tmp_path.iterdir())


def test_a_column_named_like_code_is_only_a_name(kidney):
    name = "{print(1)} + v0[0]"
    design = build_design(SURV + f"`{name}`:sex", kidney.rename(columns={"age": name}))
    assert design.coef_names == [f"{name}:sex"]


@pytest.mark.parametrize(
    "terms",
    [
        "(" * 3000 + "age" + ")" * 3000,
        "I(" + "-" * 3000 + "age)",
        "I(age" + "*age" * 3000 + ")",
        "age+" * 20_000 + "sex",
        "(" + "+".join(f"x{i}" for i in range(40)) + ")^8",
        "*".join(f"x{i}" for i in range(30)),
        "poly(age, 1e9)",
        "factor(id):factor(time):factor(age)",
    ],
    ids=len,
)
def test_limits_stop_a_formula_that_would_run_away(kidney, terms):
    with pytest.raises(FormulaError, match="the limit is"):
        build_design(SURV + terms, kidney)


def test_long_and_deep_formulas_within_the_limits_are_read(kidney):
    assert build_design(SURV + "age + " * 3000 + "sex", kidney).coef_names == ["age", "sex"]
    nested = "factor(" * 22 + "sex" + ")" * 22
    assert build_design(SURV + nested, kidney).coef_names == ["sex[2]"]


def test_main_effects_import_neither_formulaic_nor_jax():
    script = (
        "import sys; from jfrail.data.design import build_design;"
        "build_design('Surv(time, status) ~ log(age) + disease + cluster(id)', 'kidney');"
        "print({'formulaic', 'jax'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


ATOMS = [*TABLE, "0", "1", "2", "1e308", "Inf", "TRUE", "'GN'", "''", "'2020-01-05'", "c(30, 40)"]
ATOMS += ["T", ".", "1:3", "NA"]
FUNCTIONS = (
    "I log exp scale factor C relevel poly bs ns as.Date ifelse cluster strata offset entry cut "
    "mean quantile seq c ordered interaction paste as.numeric as.integer as.character is.na pmin "
    "round difftime frailty levels rcs tt ridge nsk"
)
OPERATORS = "+ - * / : ^ == < & | || %in% %%"
EXPRESSIONS = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(OPERATORS.split()), inner)
        | st.builds(
            "{}({})".format,
            st.sampled_from(FUNCTIONS.split()),
            st.lists(inner, min_size=1, max_size=3).map(", ".join),
        )
    ),
    max_leaves=4,
)
FORMULAS = st.one_of(
    st.text(max_size=30),
    st.text("ages()[]`'\",=~+-*:^|!%.1 ", max_size=12).map(SURV.__add__),
    EXPRESSIONS.map(SURV.__add__),
    EXPRESSIONS.map((SURV + "I({})").format),
    EXPRESSIONS.map("Surv({}, status) ~ 1".format),
    EXPRESSIONS.map("Surv(time, {}) ~ 1".format),
    EXPRESSIONS.map("Interval(time, {}) ~ 1".format),
    EXPRESSIONS.map("Counts(0, time, {}) ~ 1".format),
)


@pytest.mark.filterwarnings("error")
@settings(max_examples=500)
@given(FORMULAS)
def test_any_formula_gives_a_design_or_one_of_our_errors(formula):
    try:
        design = build_design(formula, TABLE)
    except JfrailError:
        return
    assert np.isfinite(design.covariates.x).all()
    np.testing.assert_allclose(design.encode(TABLE[3:4]).x, design.covariates.x[3:4], atol=1e-12)
    with contextlib.suppress(FormulaError):
        design.with_outcome(np.arange(76), design.outcome)
