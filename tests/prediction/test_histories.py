"""How a history is read, before anything is predicted from it."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jfrail as jf
from jfrail.errors import DataError, JfrailWarning
from jfrail.model.model import bound_of
from jfrail.posterior.prediction.multistate.history import from_history

JOINT = "Surv(start, stop, recurrence) ~ number + size + terminal(death) + cluster(id)"
ROWS = pd.DataFrame({"start": [0, 4, 9], "stop": [4, 9, 12], "size": [1, 2, 3]}).assign(
    id="Ann", number=1, recurrence=[1, 1, 0], death=0
)


@pytest.fixture(scope="module")
def joint():
    return bound_of(jf.Model(JOINT, "bladder1"))


def read(model, history, newdata=None, given=None):
    return from_history(model, history, newdata, "marginal", None, given)


def unobserved(model, history, given=None):
    with warnings.catch_warnings(record=True, action="always") as caught:
        read(model, history, given=given)
    return "".join(str(x.message).split("risk for ")[1].split(". That")[0] for x in caught)


def test_columns_that_newdata_lacks_carry_on(joint):
    both = pd.concat([ROWS, ROWS[:1].assign(id="Bob")])
    for newdata, given, expected in [
        ({"number": 5}, None, [[5, 3], [5, 1]]),
        ({"number": 5}, 3, [[5, 1], [5, 1]]),
        ({"id": ["Bob", "Ann"], "number": [6, 7]}, None, [[7, 3], [6, 1]]),
    ]:
        for own in read(joint, both, newdata, given).covariates:
            np.testing.assert_array_equal(own.x, expected)
    with pytest.warns(JfrailWarning, match="Did you mean 'number'"):
        read(joint, both, {"numbr": 5})
    with pytest.raises(DataError, match="no single row for Bob"):
        read(joint, both, {"id": ["Ann"], "number": 5})


@pytest.mark.parametrize(
    ("history", "given", "stretch"),
    [
        (ROWS, None, ""),
        (ROWS.iloc[[0, 2]], None, "Ann in (4, 9]"),
        (ROWS.iloc[[0, 2]], 6, "Ann in (4, 6]"),
        (ROWS.iloc[[0, 2]], 3, ""),
        (ROWS[2:], None, "Ann in (0, 9]"),
        ({"recurrence": ROWS[:2], "death": ROWS}, None, "Ann in (9, 12] for 'recurrence'"),
    ],
)
def test_unobserved_time_is_named(joint, history, given, stretch):
    assert unobserved(joint, history, given) == stretch


def test_entry_explains_a_late_start():
    model = bound_of(jf.Model(f"{JOINT} + entry(start, id)", "bladder1"))
    assert not unobserved(model, ROWS[1:])
    assert unobserved(model, ROWS.iloc[[0, 2]]) == "Ann in (4, 9]"


def test_only_the_stay_in_a_state_needs_rows():
    formulas = {
        "ill": "Surv(rtime, first == 'recurrence') ~ cluster(id)",
        "dead": "Surv(rtime, first == 'death') ~ cluster(id)",
        "later": "Gaps(rtime, time, death_after) ~ cluster(id)",
    }
    ways = {"ill": ("well", "ill"), "dead": ("well", "dead"), "later": ("ill", "dead")}
    model = bound_of(jf.Model(formulas, "colon", transitions=ways))
    rows = pd.DataFrame({"id": [1, 2], "first": ["none", "recurrence"], "time": [5, 9]})
    rows = rows.assign(rtime=5, death_after=0)
    assert not unobserved(model, rows) and not unobserved(model, rows, 3)
    late = {"ill": rows, "dead": rows, "later": rows[1:].assign(rtime=7)}
    assert unobserved(model, late) == "2 in (5, 7] for 'later'"
