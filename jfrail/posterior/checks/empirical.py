"""What the data say with no model: Kaplan-Meier, Turnbull and mean cumulative counts."""

from statistics import NormalDist

import numpy as np

from jfrail.core.errors import ConvergenceWarning, warn
from jfrail.data.design import Outcome

_MOST_ITERATIONS = 20_000
_SETTLED = 1e-8
_VISIBLE = 1e-5


def _before(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.sort(values), times)


def _steps(jumps: np.ndarray, values: np.ndarray, first: float, times: np.ndarray) -> np.ndarray:
    return np.append(first, values)[np.searchsorted(jumps, times, side="right")]


def recorded_times(outcome: Outcome) -> np.ndarray:
    return np.unique([outcome.start, outcome.stop, outcome.last_time])


def at_risk(outcome: Outcome, times: np.ndarray) -> np.ndarray:
    """How many rows are at risk just before each time; with intervals, how many may be."""
    return _before(outcome.start, times) - _before(outcome.last_time, times)


def _event_shares(outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
    times, events = np.unique(outcome.stop[outcome.events > 0], return_counts=True)
    # A subject's second event at one time is a row of no length, so a share can exceed 1.
    present = at_risk(outcome, times)
    return times, events / np.where(present > 0, present, events)


def survival(outcome: Outcome, times: np.ndarray) -> np.ndarray:
    if outcome.bracketed.any():
        return _steps(*_turnbull(outcome), 1.0, times)
    jumps, shares = _event_shares(outcome)
    return _steps(jumps, np.cumprod(1 - shares.clip(max=1)), 1.0, times)


def mean_count(outcome: Outcome, times: np.ndarray) -> np.ndarray:
    """Nelson and Aalen's estimate. A count is spread evenly over its row's time."""
    if not outcome.counts.any():
        jumps, shares = _event_shares(outcome)
        return _steps(jumps, np.cumsum(shares), 0.0, times)
    edges, length = recorded_times(outcome), outcome.stop - outcome.start
    rate = outcome.counts / np.where(length > 0, length, 1.0)
    begun, ended = (
        np.bincount(np.searchsorted(edges, ends), rate, len(edges))
        for ends in (outcome.start, outcome.stop)
    )
    mean_rate = np.cumsum(begun - ended)[:-1].clip(0) / at_risk(outcome, edges[1:]).clip(1)
    return np.interp(times, edges, np.append(0.0, np.cumsum(mean_rate * np.diff(edges))))


def hazard_limits(mean: np.ndarray, variance: np.ndarray, level: float) -> np.ndarray:
    """For Nelson and Aalen's estimate, whose square root is nearer to normal than it is."""
    root = np.sqrt(mean)
    z = -NormalDist().inv_cdf((1 - level) / 2)
    reach = z * np.sqrt(variance) / np.where(root > 0, 2 * root, np.inf)
    return np.array([(root - reach).clip(min=0), root + reach]) ** 2


def share_limits(mean: np.ndarray, variance: np.ndarray, level: float) -> np.ndarray:
    """The same for an estimate of a chance, by the arcsine of its root."""
    mean = mean.clip(0, 1)
    z, slope = -NormalDist().inv_cdf((1 - level) / 2), 2 * np.sqrt(mean * (1 - mean))
    angle, reach = (
        np.arcsin(np.sqrt(mean)),
        z * np.sqrt(variance) / np.where(slope > 0, slope, np.inf),
    )
    return np.sin(np.clip([angle - reach, angle + reach], 0, np.pi / 2)) ** 2


def _turnbull(outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the innermost intervals, and survival there, by EM on their hazards.

    Working with hazards lets delayed entry simply thin the risk sets. An entry also ends an
    interval, since the rows that enter there say nothing of what came before.
    """
    failed, exact = outcome.total_events > 0, outcome.events > 0
    left = np.where(exact, np.nextafter(outcome.stop, 0), outcome.stop)
    right = outcome.last_time[failed]
    ends = np.unique(np.concatenate([right, outcome.start[outcome.start > 0]]))
    support = ends[np.diff(_before(left, ends), prepend=0) > 0]
    reach = np.searchsorted(support, [left[failed], right], side="right")
    (first, past), rows = np.unique(reach, axis=1, return_counts=True)
    present = _before(outcome.start, support) - _before(outcome.stop[~failed], support)

    size = len(support) + 1
    alive = np.linspace(1, 0.5, size)
    for _ in range(_MOST_ITERATIONS):
        share = rows / np.maximum(alive[first] - alive[past], 1e-300)
        cover = np.cumsum(np.bincount(first, share, size) - np.bincount(past, share, size))
        deaths = np.maximum(-np.diff(alive) * cover[:-1], 0.0)
        exposed = np.maximum(present - np.cumsum(deaths) + deaths, 1e-9)
        # Survival must stay above 0 for the sake of any rows that enter later.
        updated = np.append(1.0, np.cumprod(np.maximum(1 - deaths / exposed, 1e-9)))
        change, alive = np.max(np.abs(updated - alive)), updated
        if change < _SETTLED:
            break
    if change > _VISIBLE:
        warn("Turnbull's estimate has not settled, so read it as rough.", ConvergenceWarning)
    return support, alive[1:]
