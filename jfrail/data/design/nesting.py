"""How one partition of the rows lies within another. Each is given as a code for each row."""

import numpy as np


def is_constant_within(codes: np.ndarray, values: np.ndarray) -> bool:
    """If the values are codes too, whether the first partition is nested in the second."""
    sample = np.empty(codes.max() + 1, values.dtype)
    sample[codes] = values
    return bool((sample[codes] == values).all())


def are_same_partition(one: np.ndarray, other: np.ndarray) -> bool:
    return is_constant_within(one, other) and is_constant_within(other, one)


def are_mostly_private(level: np.ndarray, unit: np.ndarray) -> bool:
    """Whether, of the distinct pairs of a level and a unit, most are their level's only one."""
    levels = np.unique(np.column_stack([level, unit]), axis=0)[:, 0]
    return bool(np.mean(np.bincount(levels)[levels] == 1) > 0.5)
