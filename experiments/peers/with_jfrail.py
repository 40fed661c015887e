"""jfrail on one workload, from the file, with its defaults."""

import json
import sys
from pathlib import Path

import numpy as np

import jfrail as jf

folder, seed = Path(sys.argv[2]), int(sys.argv[3])
model = json.loads((folder / "model.json").read_text())
table = jf.read_table(folder / "data.csv")
baseline, priors = model["baseline"], {"coef": "Normal(0, 2.5)"}
if baseline == "weibull":
    priors |= {"baseline.rate": "LogNormal(-3, 2.5)", "baseline.shape": "LogNormal(0, 1)"}
else:
    baseline = jf.baseline.Piecewise(model["knots"])
    priors["baseline.hazard"] = "LogNormal(-3, 2.5)"
terms = model.get("terms", "cluster(id)")
for group in ("a", "b"):
    priors |= {f"effects.{group}.sd": "Exponential(1)"} if f"| {group})" in terms else {}
if model["frailty"] != "none":
    spread = "frailty.variance" if model["frailty"] == "gamma" else "frailty.sigma"
    priors[spread] = "Exponential(1)"
formula = f"Surv(time, status) ~ {' + '.join(table.filter(like='x'))} + {terms}"
fit = jf.fit(formula, table, frailty=model["frailty"], baseline=baseline, priors=priors, seed=seed)
draws = fit.draws
np.concatenate([draws[name].reshape(4, 1000, -1) for name in priors], 2).tofile(
    folder / "draws.bin"
)
print(json.dumps({"sample_seconds": fit.diagnostics.sample_seconds}))
