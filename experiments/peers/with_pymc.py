"""PyMC with nutpie on one workload."""

import time

import numpy as np
import nutpie
import problem as p
import pymc as pm
import pytensor.tensor as pt

with pm.Model() as model:
    coef = pm.Normal("coef", 0, 2.5, shape=p.x.shape[1])
    total, eta = pt.dot(p.status @ p.x, coef), pt.dot(p.x, coef)
    if p.model["baseline"] == "weibull":
        names = ["coef", "rate", "shape", "spread"]
        shape = pm.LogNormal("shape", 0, 1, initval=1)
        level = pm.Normal("level", -3 + shape * p.typical_log_time, 2.5)
        pm.Deterministic("rate", pt.exp(level - shape * p.typical_log_time))
        cumulative = pt.exp(level + shape * p.log_time + eta)
        total += p.status.sum() * (level + pt.log(shape))
    else:
        names = ["coef", "hazard", "spread"]
        hazard = pm.LogNormal("hazard", -3, 2.5, shape=p.exposure.shape[1])
        cumulative = pt.dot(p.exposure, hazard) * pt.exp(eta)
        total += pt.dot(p.piece_events, pt.log(hazard))
    s = cumulative.reshape((p.clusters, -1)).sum(axis=1)
    spread = pm.Exponential("spread", 1)
    is_gamma = p.model["frailty"] == "gamma"
    if p.form == "latent":
        if is_gamma:
            log_w = pt.log(pm.Gamma("w", 1 / spread, 1 / spread, shape=p.clusters))
        else:
            log_w = spread * pm.Normal("z", shape=p.clusters)
        total += pt.sum(p.events * log_w - s * pt.exp(log_w))
    elif is_gamma:
        total += pt.sum(p.more_than * pt.log1p(p.ranks * spread))
        total -= pt.sum((1 / spread + p.events) * pt.log1p(spread * s))
    else:
        log_w = spread * p.nodes
        terms = np.log(p.weights) + p.events[:, None] * log_w - s[:, None] * pt.exp(log_w)
        total += pt.logsumexp(terms, axis=1).sum()
    pm.Potential("likelihood", total)

# From jittered starts, latent chains often stick at a huge variance.
jittered = set() if p.form == "latent" else None
compiled = nutpie.compile_pymc_model(model, var_names=names, jitter_rvs=jittered)
began = time.perf_counter()
trace = nutpie.sample(
    compiled,
    chains=4,
    draws=1000,
    seed=p.seed,
    progress_bar=False,
    save_warmup=False,
    low_rank_modified_mass_matrix=p.form == "marginal",
)
p.finish([trace.posterior[name].values for name in names], time.perf_counter() - began)
