"""PyMC with nutpie on recurrences ended by death."""

import time

import joint_problem as p
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

with pm.Model() as model:
    coef = pm.Normal("coef", 0, 2.5, shape=(2, p.x.shape[1]))
    shape = pm.LogNormal("shape", 0, 1, shape=2, initval=np.ones(2))
    level = pm.Normal("level", p.level_shift(coef, shape) - 6, 4, initval=np.full(2, -1.0))
    pm.Deterministic("rate", pt.exp(level - p.level_shift(coef, shape)))
    loading, variance = pm.Normal("loading", 0, 2, initval=0.5), pm.Exponential("variance", 1)
    log_w = None
    if p.form == "latent":
        log_w = pt.log(pm.Gamma("w", 1 / variance, 1 / variance, shape=len(p.x)))
    pm.Potential(
        "likelihood", p.log_likelihood(pt, pt, coef, level, shape, loading, variance, log_w)
    )

compiled = nutpie.compile_pymc_model(model, var_names=p.NAMES, jitter_rvs=set())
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
p.finish([trace.posterior[name].values for name in p.NAMES], time.perf_counter() - began)
