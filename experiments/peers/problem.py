"""The workload as arrays, for the Python peers.

Priors for every tool: coefficients Normal(0, 2.5); the Weibull rate, or each piece's hazard,
LogNormal(-3, 2.5); the shape LogNormal(0, 1); the frailty's variance or sigma Exponential(1),
and so is the sd of any normal effects.
"""

import json
import sys
from pathlib import Path

import numpy as np

form, folder, seed = sys.argv[1], Path(sys.argv[2]), int(sys.argv[3])
model = json.loads((folder / "model.json").read_text())
_table = np.loadtxt(folder / "data.csv", delimiter=",", skiprows=1)
x, time, status = np.ascontiguousarray(_table[:, :-3]), _table[:, -2], _table[:, -1]
clusters = model["clusters"]
events = status.reshape(clusters, -1).sum(axis=1)
# Sampling the cumulative hazard at a typical time, not the rate, removes a strong correlation.
typical_log_time = np.log(time[status == 1]).mean()
log_time = np.log(time) - typical_log_time
_edges = np.array([0, *model["knots"], np.inf])
exposure = np.clip(time[:, None] - _edges[:-1], 0, np.diff(_edges))
piece_events = np.bincount(np.searchsorted(model["knots"], time), status, len(_edges) - 1)
# For gamma frailty by hand: how many clusters have more than 0, 1, 2, ... events.
ranks = np.arange(events.max())
more_than = np.sum(events[:, None] > ranks, axis=0)
nodes, weights = np.polynomial.hermite_e.hermegauss(24)


def finish(columns: list, seconds: float) -> None:
    parts = [np.asarray(column, float).reshape(4, 1000, -1) for column in columns]
    np.concatenate(parts, axis=2).tofile(folder / "draws.bin")
    print(json.dumps({"sample_seconds": seconds}))
