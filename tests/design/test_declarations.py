"""What the data show and the request leaves unsaid, and whether the advice mends it."""

import re
import warnings

import numpy as np
import pytest

import jfrail as jf
from jfrail.data.bundled import load
from jfrail.data.design.request import Request
from jfrail.data.design.several import read_design
from jfrail.errors import DataError, JfrailError

BLADDER, COLON, MGUS = load("bladder1"), load("colon")[:300], load("mgus2")[:300]
EYES = {f"trt{code}": rows for code, rows in load("retinopathy").groupby("trt")}
PAIR = {name: f"Surv(start, stop, {name}) ~ cluster(id)" for name in ("recurrence", "death")}
CAUSES = {name: f"Surv(etime, cause == {code}) ~ age" for code, name in enumerate("ab", 1)}
WAYS = {"ill": ("well", "ill"), "dead": ("well", "dead"), "later": ("ill", "dead")}
ILLNESS = {
    "ill": "Surv(rtime, first == 'recurrence') ~ cluster(id)",
    "dead": "Surv(rtime, first == 'death') ~ cluster(id)",
    "later": "Surv(rtime, time, death_after) ~ cluster(id)",
}


@pytest.mark.parametrize(
    ("formulas", "data", "terminal", "advice"),
    [
        (PAIR, BLADDER, None, "terminal='death' (in the command, --terminal death)"),
        (CAUSES, MGUS, None, "as competing causes, pass terminal=['a', 'b']"),
        (CAUSES, MGUS, "b", "terminal=['a', 'b']"),
        (ILLNESS, COLON, None, "transitions="),
        (PAIR, BLADDER, "death", None),
        (CAUSES, MGUS, ["a", "b"], None),
        (dict.fromkeys(EYES, "Surv(futime, status) ~ cluster(id)"), EYES, None, None),
    ],
)
def test_an_undeclared_end_of_follow_up_is_reported(formulas, data, terminal, advice):
    notes = read_design(Request(formulas, terminal), data).notes
    assert any(advice in note for note in notes) if advice else not notes


@pytest.mark.parametrize("empty", [["begin"], ["begin", "time", "death_after"]])
@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize("is_shared", [True, False])
def test_the_advice_on_an_empty_start_gives_the_right_rows(empty, missing, is_shared):
    table = COLON.assign(begin=COLON["rtime"])
    table[empty] = table[empty].where(table["first"] == "recurrence")

    def read(later):
        request = Request(ILLNESS | {"later": f"{later} ~ cluster(id)"}, transitions=WAYS)
        return read_design(request, table if is_shared else dict.fromkeys(WAYS, table), missing)

    with pytest.raises(DataError, match="never entered the state 'ill'") as caught:
        read("Surv(begin, time, death_after)")
    assert "drop" not in str(caught.value)
    design = read(re.search(r"write (.*)\. For", str(caught.value))[1])
    outcome = design.outcomes["later"].outcome
    assert design.notes == ()
    np.testing.assert_array_equal(outcome.stop - outcome.start, COLON["time"] - COLON["rtime"])
    np.testing.assert_array_equal(outcome.events, COLON["death_after"])


def test_a_time_that_is_simply_unknown_can_be_dropped():
    table = COLON.assign(rtime=COLON["rtime"].mask(COLON.index < 4))
    assert len(read_design(Request(ILLNESS, transitions=WAYS), table, "drop").clusters) == 296


@pytest.mark.parametrize(
    ("state", "extra", "message"),
    [("Ill", 0, "'ill' and 'Ill'"), ("illl", 0, "mean 'ill'"), ("ill", 1, "start = stop.*extend")],
)
def test_a_state_that_nobody_entered_has_a_remedy(state, extra, message):
    request = Request(ILLNESS, transitions=WAYS | {"later": (state, "dead")})
    with pytest.raises(JfrailError, match=message) as caught:
        read_design(request, COLON.assign(time=COLON["time"] + extra))
    assert "subject=" not in str(caught.value)


@pytest.mark.parametrize(
    ("formula", "data", "options", "warns"),
    [
        ("Competing(etime, cause) ~ age", MGUS, {}, True),
        (CAUSES, MGUS, {"terminal": ["a", "b"]}, True),
        ("Competing(etime, cause) ~ age", MGUS, {"frailty": "none"}, False),
        ("Competing(etime, cause) ~ age", MGUS, {"priors": {"frailty.variance": 1}}, False),
        ("Competing(etime, cause) ~ cluster(age)", MGUS, {}, False),
        (ILLNESS, COLON, {"transitions": WAYS}, False),
    ],
)
def test_a_frailty_of_lone_competing_subjects_is_reported(formula, data, options, warns):
    with warnings.catch_warnings(record=True, action="always") as caught:
        jf.Model(formula, data, **options)
    assert ["frailty='none'" in str(x.message) for x in caught] == [True] * warns
