"""The order of a subject's events, and its time at risk, across outcomes."""

import numpy as np
import pandas as pd
import pytest

from jfrail.core.errors import DataError
from jfrail.data.bundled import load
from jfrail.data.design.request import Request
from jfrail.data.design.several import read_design

BLADDER = load("bladder1")
JOINT = "Surv(start, stop, recurrence) ~ number + terminal(death) + cluster(id)"
PAIR = {name: f"Surv(start, stop, {name}) ~ cluster(id)" for name in ("recurrence", "death")}
WAYS = {"a": ("well", "ill"), "b": ("well", "dead"), "c": ("ill", "dead")}
STATES = Request(dict.fromkeys(WAYS, "Surv(start, stop, event) ~ cluster(id)"), transitions=WAYS)


def bladder_with(*rows):
    new = pd.DataFrame(rows, columns=["start", "stop", "recurrence", "death"])
    return pd.concat([BLADDER, new.assign(id=200, number=1, size=1)], ignore_index=True)


def transitions_with(**rows):
    usual = {
        "a": [(1, 0, 4, 1), (2, 0, 6, 0)],
        "b": [(1, 0, 4, 0), (2, 0, 6, 1)],
        "c": [(1, 4, 9, 1)],
    }
    columns = ["id", "start", "stop", "event"]
    return {
        name: pd.DataFrame(own + [(3, *row) for row in rows.get(name, [])], columns=columns)
        for name, own in usual.items()
    }


def is_possible(a, b, c):
    """By walking through one subject's rows, of which each transition has one or none."""
    a, b, c = (row if row and (row[1] > row[0] or row[2]) else None for row in (a, b, c))
    exits = [row[1] for row in (a, b) if row and row[2]]
    if len(exits) > 1 or (exits and any(row and row[1] > exits[0] for row in (a, b))):
        return False
    return not c or not (a or b) or bool(a and a[2] and c[0] >= a[1])


def test_a_path_is_refused_exactly_when_it_is_impossible():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(120):
        rows = [
            (*np.sort(rng.integers(1, 4, 2)), rng.integers(2)) if rng.random() < 0.8 else None
            for _ in WAYS
        ]
        tables = transitions_with(**{name: [x] for name, x in zip(WAYS, rows, strict=True) if x})
        verdicts.append(is_possible(*rows))
        if verdicts[-1]:
            read_design(STATES, tables)
        else:
            with pytest.raises(DataError, match=r"In the outcome .* of id 3\."):
                read_design(STATES, tables)
    assert 0.2 < np.mean(verdicts) < 0.8


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(0, 5, 0, 1), (5, 8, 0, 0)], r"at risk after 'death'.*index 293\) of id 200"),
        ([(0, 5, 0, 1), (5, 8, 1, 0)], "an event after 'death'"),
        ([(0, 5, 0, 1), (5, 8, 0, 1)], r"'death' more than once.*index 292, 293"),
        ([(0, 5, 1, 0), (4, 8, 0, 1)], "overlap in time"),
    ],
)
def test_rows_that_a_death_rules_out_are_named(rows, message):
    with pytest.raises(DataError, match=message):
        read_design(Request(JOINT), bladder_with(*rows))


@pytest.mark.parametrize("form", ["Surv", "Gaps"])
@pytest.mark.parametrize("rows", [[(0, 5, 1, 1)], [(0, 5, 1, 0), (5, 5, 0, 1)]])
def test_a_death_on_the_day_of_a_recurrence_counts_in_silence(form, rows):
    design = read_design(Request(JOINT.replace("Surv", form)), bladder_with(*rows))
    assert [own.outcome.events.sum() for own in design.outcomes.values()] == [190, 29]
    assert design.notes == ()


def test_a_second_transition_on_the_same_day_needs_one_clock():
    tables = transitions_with(a=[(0, 5, 1)], b=[(0, 5, 0)], c=[(5, 5, 1)])
    assert read_design(STATES, tables).notes == ()
    gaps = STATES.formula | {"c": "Gaps(start, stop, event) ~ cluster(id)"}
    with pytest.raises(DataError, match=r"outcome 'c'.*gap time 0"):
        read_design(STATES._replace(formula=gaps), tables)


def test_a_subject_missing_from_one_way_out_is_reported():
    (note,) = read_design(STATES, transitions_with(a=[(0, 5, 0)])).notes
    assert "of id 3, but have no time at risk of 'b'" in note


@pytest.mark.parametrize(
    ("recurrences", "deaths", "message"),
    [
        ("stop < 30", "stop > 0", None),
        ("stop > 0", "stop < 30 or enum == 1 or death == 1", "not followed for 'death'"),
        ("recurrence == 1", "stop > 0", "stop at a subject's last event"),
        ("recur > 0", "stop > 0", "seem to be left out"),
    ],
)
def test_follow_up_that_differs_is_reported_if_it_biases(recurrences, deaths, message):
    tables = {"recurrence": BLADDER.query(recurrences), "death": BLADDER.query(deaths)}
    notes = read_design(Request(PAIR, "death"), tables).notes
    assert any(message in note for note in notes) if message else not notes


def test_an_event_that_never_recurs_is_reported():
    once = BLADDER.assign(recurrence=BLADDER["recurrence"] * (BLADDER["enum"] == 1))
    assert "No subject has 'recurrence' twice" in read_design(Request(JOINT), once).notes[0]


def test_subjects_are_found_inside_larger_clusters():
    centres = {name: text.replace("(id)", "(treatment)") for name, text in PAIR.items()}
    tables, ids = dict.fromkeys(PAIR, BLADDER), pd.factorize(BLADDER["id"])[0]
    for data, subject in ((BLADDER, None), (tables, "id"), (tables, "treatment:id")):
        for codes in read_design(Request(centres, "death", None, subject), data).subjects.values():
            np.testing.assert_array_equal(pd.factorize(codes)[0], ids)
    with pytest.raises(DataError, match="subject='id'"):
        read_design(Request(centres, "death"), tables)
    with pytest.raises(DataError, match="subject='treatment:size'"):
        read_design(Request(centres, "death", None, "size"), BLADDER)


def test_gap_times_are_not_taken_for_subjects():
    with pytest.raises(DataError, match=r"write Gaps\(start, stop, event\)"):
        read_design(Request(JOINT.replace("start, stop", "stop - start")), BLADDER)


@pytest.mark.parametrize("is_shared", [True, False])
def test_an_incomplete_subject_is_dropped_from_every_outcome(is_shared):
    table = bladder_with((0, 5, 1, 0), (5, 8, 0, 1))
    table.loc[292, "number"] = np.nan
    request = Request(PAIR | {"recurrence": PAIR["recurrence"] + " + number"}, "death")
    design = read_design(request, table if is_shared else dict.fromkeys(PAIR, table), "drop")
    assert [len(own.table) for own in design.outcomes.values()] == [292, 292]
    assert "2 rows of 'death', 1 with an event" in design.notes[1]
    table.loc[293, "id"] = np.nan
    with pytest.raises(DataError, match=r"'id' is missing in 1 row \(index 293\)"):
        read_design(request, table, "drop")
