"""Recurrences ended by death, as arrays and a likelihood for the Python peers.

Covariates are constant, so a subject's rows are reduced to one. Priors for every tool are those of
`problem`, with rates LogNormal(-6, 4) and the loading Normal(0, 2).
"""

import json
import sys
from pathlib import Path

import numpy as np

form, folder, seed = sys.argv[1], Path(sys.argv[2]), int(sys.argv[3])
_table = np.loadtxt(folder / "data.csv", delimiter=",", skiprows=1)
_subject = np.unique(_table[:, -5], return_inverse=True)[1]
_last = np.flatnonzero(np.diff(_subject, append=-1))
_log_stop, _marks = np.log(_table[:, -3]), _table[:, -2:]
x = np.ascontiguousarray(_table[_last, :-5])
centre = x.mean(axis=0)
x -= centre
# As in `problem`, the level that is sampled is the log cumulative hazard at a typical time.
typical_log_time = _log_stop @ _marks / _marks.sum(axis=0)
log_time = _log_stop[_last] - typical_log_time[:, None]
events = np.stack([np.bincount(_subject, marks) for marks in _marks.T])
nodes, weights = np.polynomial.hermite_e.hermegauss(24)
NAMES = ["coef", "rate", "shape", "loading", "variance"]


def level_shift(coef, shape):
    """The level less the log rate."""
    return shape * typical_log_time + coef @ centre


def log_likelihood(xp, special, coef, level, shape, loading, variance, log_w=None):
    """`xp` and `special` are modules of the peer's. Without `log_w`, the frailty is integrated out.

    That takes Gauss-Hermite nodes in log W, placed for each subject as a loading of 1 would.
    """
    s = xp.exp(level[:, None] + shape[:, None] * log_time + coef @ x.T)
    total = xp.sum(coef * (events @ x)) + xp.sum(events.sum(axis=1) * (level + xp.log(shape)))
    power = events[0] + loading * events[1]
    if log_w is not None:
        return total + xp.sum(power * log_w - s[0] * xp.exp(log_w) - s[1] * xp.exp(loading * log_w))
    precision = 1 / variance
    count = precision + events.sum(axis=0)
    scale = 1 / xp.sqrt(count)
    log_w = xp.log(count / (precision + s[0] + s[1]))[:, None] + scale[:, None] * nodes
    terms = (precision + power)[:, None] * log_w - (precision + s[0])[:, None] * xp.exp(log_w)
    terms += np.log(weights) + nodes**2 / 2 - s[1][:, None] * xp.exp(loading * log_w)
    constant = precision * xp.log(precision) - special.gammaln(precision)
    return total + xp.sum(special.logsumexp(terms, axis=1) + xp.log(scale) + constant)


def finish(columns: list, seconds: float) -> None:
    parts = [np.asarray(column, float).reshape(4, 1000, -1) for column in columns]
    np.concatenate(parts, axis=2).tofile(folder / "draws.bin")
    print(json.dumps({"sample_seconds": seconds}))
