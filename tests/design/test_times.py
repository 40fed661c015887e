"""Warnings about rounded times, and about events with no time at risk."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jfrail as jf
from jfrail.data.design import build_design

RNG = np.random.default_rng(0)
TRUE = RNG.exponential(3, 400)
SEEN = np.minimum(TRUE, 10)
EVENT = (TRUE < 10).astype(int)


def said(formula, **columns):
    with warnings.catch_warnings(record=True, action="always") as caught:
        notes = build_design(formula, pd.DataFrame(columns)).notes
    return " ".join([*notes, *(str(item.message) for item in caught)])


def spellings(note):
    return re.findall(r"Interval\(.*?Inf\)\)", note)


def test_following_the_advice_on_whole_years_gives_the_grouped_fit():
    t = np.ceil(SEEN)
    note = said("Surv(t, e) ~ 1", t=t, e=EVENT)
    assert "steps of 1 " in note
    table = pd.DataFrame({"t": t, "e": EVENT})
    optimum = jf.Model(f"{spellings(note)[0]} ~ 1", table, frailty="none").mle()

    def loss(point):
        law = stats.weibull_min(np.exp(point[0]), scale=np.exp(point[1]))
        return -np.log(np.where(EVENT, law.sf(t - 1) - law.sf(t), law.sf(t))).sum()

    best = optimize.minimize(loss, [0.0, 1.0])
    shape = optimum.summary().loc["baseline.shape"]
    assert shape["estimate"] == pytest.approx(np.exp(best.x[0]), rel=1e-4)
    assert abs(shape["estimate"] - 1) < 4 * shape["se"] and not optimum.warnings


@pytest.mark.parametrize(
    ("t", "which", "response", "more"),
    [
        (np.ceil(SEEN), 0, "t, s == 2", ""),
        (np.ceil(SEEN), 0, "t, e", " + entry(late)"),
        (np.ceil(SEEN) + 7, 0, "t - 7, e", ""),
        (np.round(SEEN), 1, "t, e", ""),
        (np.floor(SEEN), 2, "t, e", ""),
        (np.ceil(SEEN / 2) * 2 - EVENT, 0, "t, e", ""),
    ],
)
def test_each_spelling_brackets_the_true_times(t, which, response, more):
    kept = t > 0
    columns = {"t": t, "e": EVENT, "s": EVENT + 1, "late": TRUE.clip(max=1) / 4}
    table = pd.DataFrame(columns)[kept]
    spelling = spellings(said(f"Surv({response}) ~ 1{more}", **table))[which]
    design = build_design(f"{spelling} ~ 1{more}", table)
    outcome = design.outcome
    assert np.all((outcome.stop <= TRUE[kept]) & (TRUE[kept] <= outcome.upper))
    assert np.array_equal(outcome.bracketed, EVENT[kept]) and not design.notes
    assert (outcome.upper - outcome.stop)[outcome.bracketed].max() <= 2


def test_other_coarse_times_are_noticed():
    in_years = said("Surv(t, e) ~ 1", t=(np.ceil(SEEN) / 12).round(3), e=EVENT)
    assert "steps of 0.0833" in in_years and "pmax(" in in_years
    visits = np.array([1, 3, 6, 10])
    assert "Interval(before" in said("Surv(t, e) ~ 1", t=visits[visits.searchsorted(SEEN)], e=EVENT)
    assert "Counts(" in said("Surv(s, t, e) ~ 1", s=0, t=np.ceil(SEEN), e=EVENT)


def test_rounding_that_hardly_moves_the_fit_passes():
    ages = np.ceil(80 * np.random.default_rng(1).weibull(8, 20_000))
    assert not said("Surv(t, e) ~ 1", t=ages, e=1)
    for t in (SEEN, np.ceil(SEEN * 12), np.ceil(SEEN * 365)):
        assert not said("Surv(t, e) ~ 1", t=t, e=EVENT)


@pytest.mark.parametrize("term", ["cluster(id)", "cluster(centre)", "1"])
@pytest.mark.parametrize("later", [[], [(3, 5, 9, 0)]])
def test_an_event_with_no_time_at_risk_is_reported(term, later):
    rows = [(1, 0, 5, 1), (2, 1, 7, 0), (4, 2, 8, 1), (5, 3, 6, 1), (3, 5, 5, 1), *later]
    table = pd.DataFrame(rows, columns=["id", "a", "b", "e"]).assign(centre=lambda t: t.id % 2)
    assert re.search(r"no time at risk.* at 5\.", said(f"Surv(a, b, e) ~ {term}", **table))


@pytest.mark.parametrize("term", ["cluster(id)", "cluster(centre)", "1"])
@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_recurrences_on_one_day_count_and_pass(term, order):
    history = [(0, 3.1, 1), (3.1, 3.1, 1), (3.1, 3.1, 1), (3.1, 9, 0)]
    rows = [(i, a * i, b * i, e) for i in range(1, 5) for a, b, e in history][order]
    table = pd.DataFrame(rows, columns=["id", "a", "b", "e"]).assign(centre=lambda t: t.id % 2)
    assert "no time at risk" not in said(f"Surv(a, b, e) ~ {term}", **table)
    assert build_design(f"Surv(a, b, e) ~ {term}", table).outcome.events.sum() == 12
