"""What many tests share."""

import numpy as np
import pandas as pd

KIDNEY = "Surv(time, status) ~ age + female + cluster(id)"
# A correct sampler misses by this many standard errors about once in 15,000 comparisons.
Z = 4.0


def assert_mean(row, expected, expected_error=0.0):
    """A summary row's mean is `expected`, within the Monte Carlo error of both."""
    assert abs(row["mean"] - expected) < Z * np.hypot(row["mcse"], expected_error), row


def standard_scores(chains, expected):
    """For independent chains on the first axis, how far each mean is from its expectation."""
    chains = np.asarray(chains, float)
    error = chains.std(axis=0, ddof=1) / np.sqrt(len(chains))
    return (chains.mean(axis=0) - expected) / np.maximum(error, 1e-12)


def step_hazard_data(seed, clusters, knots, levels, variance=0.5, coef=0.5, end=10.0):
    """Pairs with gamma frailty and a step hazard, made without jfrail."""
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 2, 2 * clusters)
    w = np.repeat(rng.gamma(1 / variance, variance, clusters), 2)
    edges = np.array([0, *knots, end])
    cumulative = np.concatenate([[0], np.cumsum(np.diff(edges) * levels)])
    needed = rng.exponential(size=len(x)) / (w * np.exp(coef * x))
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(clusters), 2),
            "x": x,
            "time": np.interp(needed, cumulative, edges),
            "status": (needed < cumulative[-1]).astype(int),
        }
    )
