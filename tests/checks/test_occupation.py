"""Aalen-Johansen and Ghosh-Lin, by hand and against R's survival, and the model's side of them."""

from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import jfrail as jf
from jfrail.data.design import Outcome
from jfrail.data.design.states import States, ended_by
from jfrail.posterior.checks import occupation

ILLNESS = States(("well", "ill", "dead"), (0, 0, 1), (1, 2, 2))


def outcome(start, stop, events):
    blank = Outcome.blank("start_stop", np.array(start, float))
    return replace(blank, stop=np.array(stop, float), events=np.array(events, int))


def test_competing_risks_agree_with_survfit():
    data = jf.datasets.load("mgus2")
    time = np.where(data["pstat"] == 1, data["ptime"], data["futime"])
    causes = data["pstat"] == 1, (data["pstat"] == 0) & (data["death"] == 1)
    rows, ids = [outcome(0 * time, time, cause) for cause in causes], [np.arange(len(time))] * 2
    found = occupation.observed(ended_by("ab", "ab"), rows, ids, np.array([60.0, 120, 240]))
    assert_allclose(found[:, 3:].T, [[0.0341, 0.0637, 0.0998], [0.3204, 0.5318, 0.7240]], atol=5e-5)


def test_illness_death_by_hand():
    """At 2, one dies and one falls ill. At 4, one who entered at 3 falls ill and dies that day."""
    start, stop = [0, 0, 0, 0, 3], [2, 2, 2, 6, 4]
    rows = [outcome(start, stop, events) for events in ([1, 0, 0, 0, 1], [0, 1, 0, 0, 0])]
    rows.append(outcome([2, 4], [5, 4], [1, 1]))
    ids = [np.arange(5), np.arange(5), np.array([0, 4])]
    found = occupation.observed(ILLNESS, rows, ids, np.array([1.0, 2, 4, 5]))
    in_quarters = [[4, 0, 0, 0, 0, 0], [2, 1, 1, 1, 1, 0], [1, 1, 2, 2, 1, 1], [1, 0, 3, 2, 1, 2]]
    assert_allclose(4 * found, in_quarters, atol=1e-14)


def test_a_recurrence_on_the_day_of_death_counts():
    """Of three, one has both at 1, in a row of no length. One has two events at 2, and one none."""
    start, stop, ids = [0, 1, 0, 2, 2, 0], [1, 1, 2, 2, 3, 3], np.array([0, 0, 1, 1, 1, 2])
    rows = [outcome(start, stop, events) for events in ([1, 0, 1, 1, 0, 0], [0, 1, 0, 0, 0, 0])]
    found = occupation.observed(ended_by("rd", "d"), rows, [ids] * 2, np.array([1.0, 2]))
    assert_allclose(found[:, 2], [1 / 3, 1 / 3 + 2 / 3 * 2 / 2])
    assert_allclose(found[:, 0], 2 / 3)


def test_the_expected_curves_and_their_variances_without_censoring():
    """The estimates are then shares of n subjects, whose variance is binomial."""
    (a, b, c), n, t = (0.5, 0.2, 1.1), 1000, np.linspace(0, 2, 401)
    well = np.exp(-(a + b) * t)
    ill = a / (c - a - b) * (well - np.exp(-c * t))
    relapsed, died = np.outer([a, b], 1 - well) / (a + b)
    exact = np.column_stack([well, ill, 1 - well - ill, relapsed, died, relapsed - ill])
    hazards, at_risk = np.outer([a, b, c], t), n * np.array([well, well, ill])
    gains = np.diff(hazards) / ((at_risk[:, 1:] + at_risk[:, :-1]) / 2)
    variances = np.pad(gains.cumsum(axis=1), ((0, 0), (1, 0)))
    found = occupation.expected(ILLNESS, exact[0], hazards[..., None], variances, at_risk)
    assert_allclose(found.draws[..., 0], exact, atol=1e-9)
    assert_allclose(found.variance[100:], stats.bernoulli.var(exact[100:]) / n, rtol=1e-3)
