"""An exact test that ranks are uniform, and Holm's allowance for testing many quantities."""

import numpy as np


def uniformity_p_value(ranks: np.ndarray, draws: int) -> float:
    """For ranks that should be uniform on 0, ..., draws.

    The count of ranks up to each value is binomial, and the statistic is the smallest of those
    tail probabilities, so a shift and a wrong spread both show. The counts form a Markov chain,
    which gives the exact chance that some tail is as small as the one seen.
    """
    from scipy.stats import binom

    total = len(ranks)
    counts, shares = np.arange(total + 1), np.arange(1, draws + 1)[:, None] / (draws + 1)
    tails = np.minimum(binom.cdf(counts, total, shares), binom.sf(counts - 1, total, shares))
    seen = np.cumsum(np.bincount(ranks, minlength=draws + 1))[:-1]
    least = tails[np.arange(draws), seen].min()

    escaped, states, mass = 0.0, np.zeros(1, int), np.ones(1)
    for step, tail in enumerate(tails):
        band = np.flatnonzero(tail > least * (1 + 1e-9))
        if not len(band):
            return 1.0
        arrivals = binom(total - states, 1 / (draws + 1 - step))
        escaped += mass @ (arrivals.cdf(band[0] - states - 1) + arrivals.sf(band[-1] - states))
        states, mass = band, arrivals.pmf(band[:, None] - states) @ mass
    return min(1.0, float(escaped))


def holm(p_values: np.ndarray) -> np.ndarray:
    """Adjusted so that the chance of any false alarm is at most the level they are held to."""
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(1.0, adjusted)[np.argsort(order)]
