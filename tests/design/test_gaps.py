import numpy as np
import pandas as pd
import pytest

import jfrail as jf
from jfrail.core.errors import DataError, ModelError
from jfrail.data.design import build_design
from jfrail.data.design.subjects import history_of, subjects_of
from jfrail.data.design.windows import windows_of

GAPS = "Gaps(start, stop, event) ~ x + cluster(id)"


def histories(seed):
    """Shuffled rows, with splits and holes, and their gap times as counted along the way."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(12):
        now = last = 0.0
        for _ in range(rng.integers(1, 7)):
            stop, event = now + rng.exponential(), int(rng.random() < 0.6)
            rows.append((subject, subject % 3, now, stop, event, now - last, stop - last))
            now, last = stop + rng.choice([0, 0, 0.7]), stop if event else last
    table = pd.DataFrame(rows, columns=["id", "centre", "start", "stop", "event", "low", "high"])
    return table.assign(x=rng.normal(size=len(table))).sample(frac=1, random_state=seed)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("terms", "subject"),
    [("cluster(id)", None), ("cluster(centre)", "id"), ("(1 | centre/id)", None), ("1", "id")],
)
def test_the_clock_restarts_at_events_alone(seed, terms, subject):
    table = histories(seed)
    design = build_design(f"Gaps(start, stop, event) ~ x + {terms}", table, subject=subject)
    np.testing.assert_allclose(design.outcome.start, table["low"], atol=1e-12)
    np.testing.assert_allclose(design.outcome.stop, table["high"])
    np.testing.assert_allclose(
        design.take([3, 1]).outcome.on_calendar().stop, table["stop"].iloc[[3, 1]]
    )
    plain = build_design("Surv(start, stop, event) ~ x + cluster(id)", table)
    ours, theirs = (windows_of(own, subjects_of(own)) for own in (design, plain))
    np.testing.assert_allclose(
        [ours.rows, ours.start, ours.stop], [theirs.rows, theirs.start, theirs.stop]
    )
    assert history_of(design) == "recurrent"
    back = design.with_outcome(np.arange(len(table)), design.outcome)
    pd.testing.assert_frame_equal(back, table)


def test_the_likelihood_is_that_of_gap_times_made_by_hand():
    table = histories(0)
    params = {"coef": [0.3], "baseline.rate": 0.7, "baseline.shape": 1.4, "frailty.variance": 0.5}
    ours, theirs = (
        jf.Model(formula, table).log_likelihood(params)
        for formula in (GAPS, "Surv(low, high, event) ~ x + cluster(id)")
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def test_a_late_first_row_enters_the_first_gap():
    table = {
        "id": [1, 1, 2],
        "start": [2, 5, 0],
        "stop": [5, 9, 4],
        "event": [1, 0, 1],
        "x": [0, 1, 3],
    }
    design = build_design(GAPS, table)
    assert (design.outcome.start.tolist(), design.outcome.stop.tolist()) == ([2, 0, 0], [5, 4, 4])
    assert "1 row (index 0) of id 1" in design.notes[0]
    assert not build_design(f"{GAPS} + entry(start, id)", table).notes


def test_dropping_a_row_does_not_lose_a_restart():
    table = histories(1)
    table.loc[table.index[table["event"] == 1][:2], "x"] = np.nan
    design = build_design(GAPS, table, missing="drop")
    np.testing.assert_allclose(design.outcome.stop, design.table["high"])
    assert any("left out altogether" in note for note in design.notes)


def test_what_gaps_cannot_mean_is_refused():
    table = histories(0)
    with pytest.raises(DataError, match="subject='id'"):
        build_design("Gaps(start, stop, event) ~ cluster(centre)", table)
    again = table[table["event"] == 1][:1].assign(start=lambda rows: rows["stop"])
    with pytest.raises(DataError, match=r"gap time 0.*half the unit"):
        build_design(GAPS, pd.concat([table, again]))
    with pytest.raises(ModelError, match="Dynamic frailty"):
        jf.Model(GAPS, table, frailty="dynamic(knots=[1])")
    with pytest.warns(jf.JfrailWarning, match="each row has a frailty of its own"):
        jf.Model("Gaps(start, stop, event) ~ x", table, subject="id")
