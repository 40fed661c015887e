"""When follow-up ends, and when an interval-censored subject is inspected."""

import math
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from jfrail.core.errors import ModelError
from jfrail.simulation.distributions import draw_times, read_distribution

_VISITS = 5
_MOST_VISITS = 1000


class Censoring(NamedTuple):
    """Follow-up ends at the first of a fixed time, a time drawn, and an exponential dropout."""

    end: float = math.inf
    duration: Any = None
    """The distribution of the time from a subject's first start until it is censored."""
    dropout_rate: float = 0.0

    def times(self, origin: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        ends = np.full(len(origin), self.end)
        if self.duration is not None:
            ends = np.minimum(ends, origin + draw_times("censoring", self.duration, len(ends), rng))
        if self.dropout_rate:
            ends = np.minimum(ends, origin + rng.exponential(1 / self.dropout_rate, len(ends)))
        return ends


def read_censoring(given: Any) -> Censoring:
    """From None, a time, a distribution, or a list of one of each."""
    items = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    read = [x if isinstance(x, Real) else read_distribution("censoring", x) for x in items]
    times = [np.asarray(x, float) for x in read if isinstance(x, Real | np.ndarray)]
    durations = [x for x in read if not isinstance(x, Real | np.ndarray)]
    if max(len(times), len(durations)) > 1 or any(t.ndim or not t > 0 for t in times):
        raise ModelError(
            "censoring must be a positive time, a distribution such as 'Exponential(0.1)', or a "
            f"list of one of each; got {given!r}."
        )
    return Censoring(float(times[0]) if times else math.inf, durations[0] if durations else None)


def checked_share(share: Any) -> float | None:
    if share is not None and not (isinstance(share, Real) and 0 < float(share) < 1):
        raise ModelError(f"censoring_rate must lie between 0 and 1, as 0.3 does; got {share!r}.")
    return None if share is None else float(share)


def dropout_rate(waits: np.ndarray, share: float, event: str = "event") -> float:
    """The exponential dropout that leaves this share of subjects with no event seen.

    `waits` samples the time from a subject's start to its first event, or infinity for none.
    """
    from scipy.optimize import brentq

    seen = waits[np.isfinite(waits)].clip(min=1e-300)
    least = 1 - len(seen) / len(waits)
    if least >= share:
        raise ModelError(
            f"censoring_rate={share:g} is out of reach: with no dropout at all, {least:.1%} of "
            f"subjects have no {event}. Raise it, follow subjects for longer, or raise the hazard."
        )

    def excess(log_rate: float) -> float:
        with np.errstate(over="ignore"):
            return 1 - np.exp(-np.exp(log_rate + np.log(seen))).sum() / len(waits) - share

    return math.exp(brentq(excess, -math.log(seen.max()) - 40, -math.log(seen.min()) + 5))


def read_visits(given: Any) -> int | np.ndarray:
    given = _VISITS if given is None else given
    if isinstance(given, Integral) and 1 <= int(given) <= _MOST_VISITS:
        return int(given)
    listed = isinstance(given, list | tuple | range | np.ndarray) and len(given) <= _MOST_VISITS
    if (
        listed
        and len(given)
        and all(isinstance(t, Real) and 0 < float(t) < math.inf for t in given)
    ):
        return np.unique(np.asarray(given, float))
    raise ModelError(
        f"visits must be a number of visits from 1 to {_MOST_VISITS}, or a list of their "
        f"positive times; got {given!r}."
    )
