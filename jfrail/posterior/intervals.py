"""Intervals from draws."""

import numpy as np


def hpd(values: np.ndarray, mass: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
    """The shortest interval that holds `mass` of the values along the last axis."""
    ordered = np.sort(values, axis=-1)
    span = int(mass * values.shape[-1])
    lows, highs = ordered[..., : values.shape[-1] - span], ordered[..., span:]
    with np.errstate(invalid="ignore"):
        shortest = np.argmin(np.where(lows == highs, 0, highs - lows), axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ends, shortest, -1)[..., 0] for ends in (lows, highs))
    return low, high
