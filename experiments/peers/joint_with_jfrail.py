"""jfrail on recurrences ended by death, from the file, with its defaults."""

import json
import sys
from pathlib import Path

import numpy as np

import jfrail as jf

folder, seed = Path(sys.argv[2]), int(sys.argv[3])
table, outcomes = jf.read_table(folder / "data.csv"), ("event", "death")
terms = " + ".join([*table.filter(like="x"), "cluster(id)"])
formulas = {name: f"Surv(start, stop, {name}) ~ {terms}" for name in outcomes}
each = {
    "coef": "Normal(0, 2.5)",
    "baseline.rate": "LogNormal(-6, 4)",
    "baseline.shape": "LogNormal(0, 1)",
}
priors = {f"{name}.{key}": prior for key, prior in each.items() for name in outcomes}
priors |= {"death.loading": "Normal(0, 2)", "frailty.variance": "Exponential(1)"}
fit = jf.fit(formulas, table, terminal="death", priors=priors, seed=seed)
draws = fit.draws
columns = [draws[name].reshape(4, 1000, -1) for name in priors]
np.concatenate(columns, 2).tofile(folder / "draws.bin")
print(json.dumps({"sample_seconds": fit.diagnostics.sample_seconds}))
