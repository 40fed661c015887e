"""From the outcomes' hazards to the chance of each state and each outcome's mean number of events.

One product integral gives them all. Of Nelson and Aalen's hazards it is Aalen and Johansen's
estimate for states and transitions, and Ghosh and Lin's for events that recur until death.
Its curves are the states, and then the outcomes.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jfrail.data.design import Outcome
from jfrail.data.design.states import States
from jfrail.data.design.subjects import SAME_TIME
from jfrail.posterior.checks import empirical

_MOMENT = 2.0**-48
_NOBODY = 1e-12
_HALVINGS = 8
# Nobody stays through so much hazard, and more would make the series below diverge.
_CERTAIN = 40.0


class Expected(NamedTuple):
    draws: Float[np.ndarray, "time curve draw"]
    variance: Float[np.ndarray, "time curve"]
    """Of the data's estimate about the curve at the true parameters and frailties."""
    falls: Float[np.ndarray, "time curve"]
    rises: Float[np.ndarray, "time curve"]
    """The largest steps that one event could give the data's estimate."""


def _changes(states: States) -> Float[np.ndarray, "outcome curve"]:
    """What one event of each outcome does to its subject's share of each curve."""
    unit = np.eye(len(states.names))
    moved = unit[list(states.target)] - unit[list(states.source)]
    return np.hstack([moved, np.eye(len(states.source))])


def _movers(states: States) -> np.ndarray:
    return np.not_equal(states.source, states.target)


def first_values(states: States, outcomes: Sequence[Outcome]) -> Float[np.ndarray, " curve"]:
    """The states' shares of those at risk from time 0; with nobody then, the first state."""
    counts = np.zeros(len(states.names) + len(outcomes))
    for source, own in zip(states.source, outcomes, strict=True):
        counts[source] = max(counts[source], np.sum((own.start == 0) & (own.stop > 0)))
    counts[0] += not counts.any()
    return counts / counts.sum()


def tied(outcomes: Sequence[Outcome]) -> list[Outcome]:
    """On the calendar, with any ties restored that a clock of gaps has blurred by rounding."""
    outcomes = [own.on_calendar() for own in outcomes]
    times = np.unique(np.concatenate([*map(empirical.recorded_times, outcomes)]))
    times = times[np.diff(times, append=np.inf) > SAME_TIME * times]
    return [
        replace(
            own,
            start=times[times.searchsorted(own.start)],
            stop=times[times.searchsorted(own.stop)],
        )
        for own in outcomes
    ]


def _in_turn(outcome: Outcome, subject: np.ndarray, source: int) -> Outcome:
    """A subject that leaves a state on the day of entering it does so a moment later."""
    has_length = outcome.stop > outcome.start
    stays = set(zip(subject[has_length], outcome.stop[has_length], strict=True))
    stop = outcome.stop.copy()
    for row in np.flatnonzero(~has_length & (outcome.events > 0)):
        if (subject[row], stop[row]) not in stays:
            stop[row] *= 1 + (source + 1) * _MOMENT
    return replace(outcome, stop=stop)


def observed(
    states: States, outcomes: Sequence[Outcome], subjects: Sequence[np.ndarray], times: np.ndarray
) -> Float[np.ndarray, "time curve"]:
    """Events of one time all act on the chances just before it."""
    rows = list(map(_in_turn, outcomes, subjects, states.source))
    times = times * (1 + (len(states.names) + 1) * _MOMENT)
    steps = np.unique(np.concatenate([times, *map(empirical.recorded_times, rows)]))
    shares = np.diff([empirical.mean_count(own, steps) for own in rows], prepend=0.0).T
    source, movers = np.array(states.source), _movers(states)
    # Where rivals' risk sets differ, their shares could add up to more than everyone.
    rivals = (source[:, None] == source) & movers[:, None] & movers
    shares /= np.maximum(shares @ rivals, 1.0)
    has_events, changes = shares.any(axis=1), _changes(states)
    values = [first_values(states, outcomes)]
    for share in shares[has_events]:
        values.append(values[-1] + (values[-1][source] * share) @ changes)
    return np.array(values)[np.searchsorted(steps[has_events], times, "right")].clip(min=0)


def stranded(
    states: States,
    seen: Float[np.ndarray, "time curve"],
    at_risk: Float[np.ndarray, "outcome time"],
) -> Bool[np.ndarray, "time curve"]:
    """Where a curve depends on a state that has no rows to give it a hazard.

    The model's curve would keep its share there, and add to it, however soon people leave.
    """
    source, target = np.array(states.source), np.array(states.target)
    movers, found = _movers(states), np.zeros((len(seen), len(states.names)), bool)
    for state in np.unique(source[movers]):
        is_empty = ~at_risk[movers & (source == state)].any(axis=0)
        # Every later state starts empty. One that nobody can enter merely stands still.
        has_begun = np.arange(len(seen)) > np.argmin(is_empty)
        can_differ = (state in target[movers]) | (seen[:, state] < _NOBODY)
        found[:, state] = is_empty & has_begun & can_differ
    for _ in states.names:
        for left, entered in zip(source, target, strict=True):
            found[:, entered] |= found[:, left]
    return np.hstack([found, found[:, source]])


def _half_step(
    states: States, gains: Float[np.ndarray, "*draw outcome"]
) -> Float[np.ndarray, "*draw curve curve"]:
    """The matrix exponential, for half of a stretch in which the hazards keep their ratios."""
    changes = _changes(states)
    unit = np.eye(changes.shape[1])
    gains = np.where(_movers(states), gains.clip(max=_CERTAIN), gains) / 2 ** (_HALVINGS + 1)
    rates = (unit[:, list(states.source)] * gains[..., None, :]) @ changes
    return np.linalg.matrix_power(unit + rates + rates @ rates / 2, 2**_HALVINGS)


def expected(
    states: States,
    first: Float[np.ndarray, " curve"],
    hazards: Float[np.ndarray, "outcome time draw"],
    variances: Float[np.ndarray, "outcome time"],
    at_risk: Float[np.ndarray, "outcome time"],
) -> Expected:
    """From cumulative hazards, and the variances of their estimates, which are uncorrelated."""
    changes, source, count = _changes(states), list(states.source), hazards.shape[1]
    draws = np.empty((count, len(first), hazards.shape[2]))
    variance, falls, rises = np.zeros((3, count, len(first)))
    draws[0], covariance = first[:, None], np.zeros((len(first), len(first)))
    for cell in range(1, count):
        halves = _half_step(states, (hazards[:, cell] - hazards[:, cell - 1]).T)
        middle = draws[cell - 1].T[:, None] @ halves
        draws[cell] = (middle @ halves)[:, 0].T
        half, jumps = halves.mean(axis=0), middle.mean(axis=0)[0, source, None] * changes
        gained = jumps.T * (variances[:, cell] - variances[:, cell - 1]) @ jumps
        covariance = half.T @ (half.T @ covariance @ half + gained) @ half
        variance[cell] = covariance.diagonal()
        steps = jumps * ((at_risk[:, cell] > 0) / at_risk[:, cell].clip(min=1))[:, None]
        falls[cell], rises[cell] = -steps.min(axis=0, initial=0), steps.max(axis=0, initial=0)
    return Expected(draws, variance.clip(min=0), falls, rises)
