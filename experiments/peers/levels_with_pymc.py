"""PyMC with nutpie on a workload of several levels, with any frailty integrated out."""

import time

import numpy as np
import nutpie
import problem as p
import pymc as pm
import pytensor.tensor as pt

x, groups = np.ascontiguousarray(p.x[:, :3]), p.x[:, 3:].astype(int).T
workload = p.model["levels"]
terms = {
    "slopes": [(groups[0], 1.0), (groups[0], x[:, 0])],
    "nested": [(groups[0], 1.0)],
    "crossed": [(groups[0], 1.0), (groups[-1], 1.0)],
}[workload]

with pm.Model() as model:
    names = ["coef", "rate", "shape", "sd"]
    coef = pm.Normal("coef", 0, 2.5, shape=3)
    shape = pm.LogNormal("shape", 0, 1, initval=1)
    level = pm.Normal("level", -3 + shape * p.typical_log_time, 2.5)
    pm.Deterministic("rate", pt.exp(level - shape * p.typical_log_time))
    sd = pm.Exponential("sd", 1, shape=len(terms))
    eta, total = pt.dot(x, coef), pt.dot(p.status @ x, coef)
    for place, (group, weight) in enumerate(terms):
        count = int(group.max()) + 1
        if p.form == "centred":
            effect = pm.Normal(f"u{place}", 0, sd[place], shape=count)
        else:
            effect = sd[place] * pm.Normal(f"z{place}", shape=count)
        eta += effect[group] * weight
        total += pt.dot(np.bincount(group, p.status * weight), effect)
    cumulative = pt.exp(level + shape * p.log_time + eta)
    total += p.status.sum() * (level + pt.log(shape))
    if workload == "nested":
        names.append("variance")
        s, variance = cumulative.reshape((p.clusters, -1)).sum(axis=1), pm.Exponential(names[-1], 1)
        total += pt.sum(p.more_than * pt.log1p(p.ranks * variance))
        total -= pt.sum((1 / variance + p.events) * pt.log1p(variance * s))
    else:
        total -= cumulative.sum()
    pm.Potential("likelihood", total)

compiled = nutpie.compile_pymc_model(model, var_names=names)
began = time.perf_counter()
trace = nutpie.sample(
    compiled, chains=4, draws=1000, seed=p.seed, progress_bar=False, save_warmup=False
)
p.finish([trace.posterior[name].values for name in names], time.perf_counter() - began)
