"""Several outcomes as they are read, written back, and read again for new subjects."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from jfrail.core.errors import DataError, JfrailError
from jfrail.data.bundled import load
from jfrail.data.design.histories import histories_of
from jfrail.data.design.request import Request
from jfrail.data.design.several import read_design

BLADDER, COLON, MGUS = load("bladder1"), load("colon")[:300], load("mgus2")[:200]
JOINT = "Surv(start, stop, recurrence) ~ number + terminal(death) + cluster(id)"
PAIR = {name: f"Surv(start, stop, {name}) ~ cluster(id)" for name in ("recurrence", "death")}
WAYS = {"ill": ("well", "ill"), "dead": ("well", "dead"), "later": ("ill", "dead")}
ILLNESS = {
    "ill": "Surv(rtime, first == 'recurrence') ~ age + cluster(id)",
    "dead": "Surv(rtime, first == 'death') ~ cluster(id)",
    "later": "Gaps(rtime, time, death_after) ~ rx + cluster(id)",
}
REQUESTS = [
    (Request(JOINT.replace("Surv", "Gaps")), BLADDER),
    (Request(JOINT.replace("cluster(id)", "cluster(size)"), subject="id"), BLADDER),
    (Request(PAIR, "death"), {"death": BLADDER, "recurrence": BLADDER[::-1]}),
    (Request("Competing(etime, cause) ~ age + strata(sex)"), MGUS),
    (Request("Competing(rtime, first, censored='none') ~ rx + cluster(id)"), COLON),
    (Request(ILLNESS, transitions=WAYS), COLON),
]


def read(formula, data, missing="raise", effects=(), **options):
    return read_design(Request(formula, **options), data, missing, effects)


def assert_same(one, other):
    one, other = one.on_calendar(), other.on_calendar()
    np.testing.assert_array_equal([one.idle, one.events], [other.idle, other.events])
    for name in ("start", "stop", "entry"):
        np.testing.assert_allclose(getattr(one, name)[~one.idle], getattr(other, name)[~one.idle])


@pytest.mark.parametrize(("request_", "data"), REQUESTS)
def test_each_outcome_has_a_formula_that_reads_its_table(request_, data):
    design = read_design(request_, data)
    assert design.notes == ()
    for own in design.outcomes.values():
        alone = read_design(own.request, own.table)
        assert_same(alone.outcome, own.outcome)
        np.testing.assert_array_equal(alone.covariates.x, own.covariates.x)


@pytest.mark.parametrize(("request_", "data"), REQUESTS)
def test_new_outcomes_read_back(request_, data):
    design = read_design(request_, data)
    rows, outcomes = {}, {}
    for name, own in design.outcomes.items():
        rows[name], outcome = np.arange(len(own.table))[::-1], own.outcome.on_calendar()
        # One-row subjects swap histories, and a row of no length may be at any time.
        is_wide = len(design.clusters) == len(own.table)
        outcome = outcome.take(np.roll(rows[name], 7 * is_wide))
        times = {key: np.pi * getattr(outcome, key) * ~outcome.idle for key in ("start", "stop")}
        outcomes[name] = replace(outcome, **times)
    again = read_design(design.request, design.with_outcomes(rows, outcomes))
    assert again.shares_table == design.shares_table
    for name, own in again.outcomes.items():
        assert_same(own.outcome, outcomes[name])


@pytest.mark.parametrize("dtype", [object, "category"])
def test_censoring_is_written_where_the_table_had_none(dtype):
    table = COLON[COLON["first"] != "none"].astype({"first": dtype})
    design = read("Competing(rtime, first, censored='none') ~ 1", table)
    assert "every row ends in an event" in design.notes[0]
    ends = {name: own.outcome for name, own in design.outcomes.items()}
    ends["death"] = replace(ends["death"], events=0 * ends["death"].events)
    written = design.with_outcomes(dict.fromkeys(ends, np.arange(len(table))), ends)
    assert written["first"].tolist() == [x.replace("death", "none") for x in table["first"]]


@pytest.mark.parametrize(("request_", "data"), REQUESTS)
def test_a_new_subject_is_read_as_a_fitted_one_was(request_, data):
    design = read_design(request_, data)
    table = data["death"] if isinstance(data, dict) else data
    for label in (3, 9):
        rows = table[table["id"] == label]
        ids = ["id"] * (design.cluster_name != "size")
        for new in (rows.assign(id="new"), rows.drop(columns=ids)):
            for name, own in histories_of(design, new).outcomes.items():
                fitted = design.outcomes[name]
                fitted = fitted.take(fitted.table.index.get_indexer(rows.index))
                assert len(own.clusters) == 1
                np.testing.assert_array_equal(own.outcome.stop, fitted.outcome.stop)
                for part in ("x", "stratum"):
                    np.testing.assert_array_equal(
                        getattr(own.covariates, part), getattr(fitted.covariates, part)
                    )


def test_new_histories_are_checked():
    joint = read(JOINT, BLADDER)
    with pytest.raises(DataError, match="after 'death'"):
        histories_of(joint, BLADDER.query("id == 6").assign(death=[1, 0]))
    with pytest.raises(DataError, match="no column 'id'"):
        histories_of(joint, BLADDER[:3].drop(columns="id"))
    with pytest.raises(DataError, match="a cause that the fit lacks"):
        histories_of(read("Competing(etime, cause) ~ 1", MGUS), {"etime": 3, "cause": 5})
    part = histories_of(joint, {"recurrence": BLADDER[:2]})
    assert [len(own.table) for own in part.outcomes.values()] == [2, 0]
    single = histories_of(
        read("Gaps(start, stop, recurrence) ~ cluster(id)", BLADDER), BLADDER[4:6]
    )
    assert single.outcomes[""].outcome.stop.tolist() == [6, 4]


@pytest.mark.parametrize(
    ("cause", "censored", "names"),
    [
        (lambda x: x * 1.0, "0", ["1", "2"]),
        (lambda x: x.map({0: "-", 1: "a", 2: "de\u0301ce\u0300s"}), "'-'", ["a", "d\xe9c\xe8s"]),
        (lambda x: x.astype(str), "0", ["1", "2"]),
        (lambda x: x.mask(x.index < 5, 9), "c(0, 9)", ["1", "2"]),
        (lambda x: pd.Categorical.from_codes(x, ["-", "z", "it's  a"]), "'-'", ["z", "it's  a"]),
    ],
)
def test_causes_are_named_by_their_values(cause, censored, names):
    table = MGUS.assign(why=cause(MGUS["cause"]))
    design = read(f"Competing(etime, why, censored={censored}) ~ age", table)
    assert (list(design.outcomes), design.terminal, design.notes) == (names, (), ())
    for code, own in enumerate(design.outcomes.values(), 1):
        np.testing.assert_array_equal(own.outcome.events[5:], MGUS["cause"][5:] == code)


def test_the_terminal_term_keeps_entry_and_the_calendar_for_death():
    table = BLADDER[["id", "start", "stop", "recurrence", "death", "size"]].eval(
        "start = start + 1"
    )
    formula = "Gaps(start, stop, recurrence) ~ terminal(death) + . + entry(start, id) + cluster(id)"
    first, death = read(formula, table.eval("stop = stop + 1")).outcomes.values()
    assert first.coef_names == death.coef_names == ["size"]
    assert (first.outcome.entry.sum(), death.outcome.entry.sum()) == (0, 116)
    assert death.outcome.origin is None
    counts = read(JOINT.replace("Surv", "Counts"), BLADDER).outcomes["death"].outcome
    assert_same(counts, read(JOINT, BLADDER).outcomes["death"].outcome)
    late = read("Surv(etime, pstat) ~ terminal(death) + entry(etime / 2)", MGUS)
    np.testing.assert_array_equal(late.outcomes["pstat"].outcome.start, MGUS["etime"] / 2)


def test_ids_and_levels_are_matched_between_tables():
    formulas = {name: f"{text} + (1 | size)" for name, text in PAIR.items()}
    text = BLADDER.astype({"id": str})
    design = read(
        formulas, {"recurrence": BLADDER.query("size > 1"), "death": text}, terminal="death"
    )
    for own in design.outcomes.values():
        assert own.groupings[0].levels.tolist() == sorted(set(BLADDER["size"]))
        assert (own.groupings[0].levels[own.covariates.level[:, 0]] == own.table["size"]).all()
        assert (design.clusters[own.covariates.cluster] == own.table["id"].astype(int)).all()


def test_a_lone_bar_is_the_frailty_only_without_normal_effects():
    bars = {name: text.replace("cluster(id)", "(1 | id)") for name, text in PAIR.items()}
    assert read(bars, BLADDER).cluster_name == "id"
    design = read(bars | {"death": bars["death"] + " + (1 | size)"}, BLADDER)
    assert (design.cluster_name, [x.name for x in design.groupings]) == (None, ["id", "size"])
    design = read(PAIR | {"death": PAIR["death"] + " + (1 | size)"}, BLADDER, effects=("size",))
    assert [len(own.groupings) for own in design.outcomes.values()] == [0, 1]


def death(terms):
    return PAIR | {"death": f"Surv(start, stop, death) ~ {terms}"}


def both(recurrences, deaths):
    return {"recurrence": recurrences, "death": deaths}


NAMED = {name: text.replace("cluster", "frailty.gamma") for name, text in PAIR.items()}
SLOPES = {"recurrence": PAIR["recurrence"] + " + (1 | size)"}
UNUSED = MGUS.astype({"cause": pd.CategoricalDtype(range(4))})
PADDED = both(*(BLADDER.assign(id=BLADDER["id"].map(x.format)) for x in ("p{}", "p{:03}")))
REFUSED = [
    ("Surv(etime, cause) ~ 1", MGUS, {}, "Competing in place of Surv.*frailty='none'"),
    ("Surv(etime, cause, type='mstate') ~ 1", MGUS, {}, r"write Competing\(etime, cause\)"),
    ("Competing(etime, cause, censored=NA) ~ 1", MGUS, {}, "fill any empty cells"),
    ("Competing(etime, cause) ~ 1", MGUS.replace({"cause": {0: np.nan}}), {}, "fill it with"),
    ("Competing(etime, age) ~ 1", MGUS, {}, "limit is 20"),
    ("Competing(etime, death) ~ 1", MGUS, {}, r"write Surv\(etime, death == 1\)"),
    ("Competing(etime, cause) ~ 1", UNUSED, {}, r"level 3.*factor\(cause\)"),
    ("Competing(rtime, first, censored='non') ~ 1", COLON, {}, "censored='none'"),
    ("Competing(etime, cause) ~ terminal(death)", MGUS, {}, "already ends"),
    ("Surv(stop, status == 1) ~ terminal(status > 1)", BLADDER, {}, "name them yourself"),
    (JOINT, BLADDER, {"terminal": "death"}, "dict of formulas"),
    (JOINT, BLADDER, {"transitions": WAYS}, "needs a dict"),
    (JOINT, both(BLADDER, BLADDER), {}, "takes one table"),
    (JOINT, BLADDER, {"subject": "ID"}, "Did you mean 'id'"),
    (JOINT, BLADDER.assign(death=0), {}, "outcome 'death'.*no events"),
    ({"death": PAIR["death"]}, BLADDER, {}, "two outcomes or more"),
    ({1: "", "1": ""}, BLADDER, {}, "'1' twice"),
    *[(PAIR | {name: ""}, BLADDER, {}, "cannot name") for name in (" ", "a[1]", "a.coef")],
    (PAIR, BLADDER, {"terminal": "deaht"}, "Did you mean 'death'"),
    (PAIR, BLADDER, {"terminal": "death", "transitions": WAYS}, "not both"),
    (PAIR, {"death": BLADDER}, {}, "lacks 'recurrence'"),
    (PAIR, {"death": BLADDER, "recurence": BLADDER}, {}, "Did you mean 'recurrence'"),
    (PAIR, PADDED, {}, "'p002' in one table and 'p2' in another"),
    (PAIR, both(BLADDER, PADDED["death"]), {}, "Store it in the same way"),
    (PAIR, both(BLADDER, BLADDER.eval("id = id + 500")), {}, "same ids"),
    (death("1"), BLADDER, {}, "has no cluster"),
    (NAMED | {"death": death("frailty.t(id)")["death"]}, BLADDER, {}, "same term in both"),
    (death("cluster(id) + (number | size)") | SLOPES, BLADDER, {}, "other terms"),
    (
        PAIR | {"death": "Counts(start, stop, death) ~ cluster(id)"},
        BLADDER,
        {"terminal": "death"},
        "time of its event",
    ),
]


@pytest.mark.parametrize(("formula", "data", "options", "message"), REFUSED)
def test_a_request_that_cannot_be_met_is_refused(formula, data, options, message):
    with pytest.raises(JfrailError, match=message):
        read(formula, data, **options)
