"""The options of the pure interface's `simulate`, checked before anything compiles."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core import limits
from jfrail.core.arrays import is_traced
from jfrail.core.errors import ModelError, choices
from jfrail.data.design.subjects import warn_of_guess
from jfrail.density.data import Data
from jfrail.density.hazard import Hazard
from jfrail.sampling.options import whole_number


class Censoring(NamedTuple):
    by_row: tuple[Array | None, ...]
    """For each outcome that was given any: one time, or one for each row."""
    otherwise: Array
    """For subjects with none of those."""


def check_simulable(data: Data, max_events: Any) -> None:
    if data.follow_up.obstacle:
        raise ModelError(data.follow_up.obstacle)
    if data.follow_up.doubtful:
        warn_of_guess("Name the column of subjects with to_jax(subject=...).")
    if max_events is not None:
        rows = len(data.stop) * whole_number("max_events", max_events, 1)
        limits.check(limits.ROWS, rows, "A table with room for them")
    elif data.follow_up.recurrent and not data.counted:
        raise ModelError("Events recur, so give max_events, the most that a row may have.")


def horizon_of(hazards: Sequence[Hazard], data: Sequence[Data]) -> Array:
    """The largest calendar time in the model's table."""
    pairs = zip(hazards, data, strict=True)
    times = [x.horizon if own.origin is None else own.follow_up.horizon for x, own in pairs]
    return times[0] if len(times) == 1 else jnp.max(jnp.stack(times))


def checked_censoring(given: Any, data: Mapping[str, Data], default: Array) -> Censoring:
    is_named = isinstance(given, Mapping) and "" not in data
    times = given if is_named else dict.fromkeys(() if given is None else data, given)
    for name in times.keys() - data.keys():
        raise ModelError(f"censoring names no outcome {name!r}. {choices(name, data)}")
    times = {name: checked_times("censoring", own) for name, own in times.items()}
    for name, own in times.items():
        if name and not is_named and own.ndim:
            raise ModelError(
                "With several outcomes, censoring is one time, or a dict that gives an outcome a "
                f"time for each of its rows, as in {{{name!r}: times}}."
            )
        if own.shape not in ((), shape := data[name].stop.shape):
            raise ModelError(f"censoring must be one time, or one for each of {shape[0]} rows.")
    return Censoring(tuple(map(times.get, data)), checked_times("censoring", default))


def checked_times(name: str, given: Any) -> Array:
    if is_traced(given):
        return jnp.asarray(given, float)
    if (times := np.asarray(given)).dtype.kind not in "iuf" or not np.all(times >= 0):
        raise ModelError(
            f"{name} must be times, none negative or missing. Draw any random times first."
        )
    return jnp.asarray(times, float)
