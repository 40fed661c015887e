"""NumPyro on one workload."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import problem as p
from numpyro_chains import run


def model(x, log_time, exposure):
    coef = numpyro.sample("coef", dist.Normal(0, 2.5).expand([x.shape[1]]))
    total = (p.status @ p.x) @ coef
    if p.model["baseline"] == "weibull":
        shape = numpyro.sample("shape", dist.LogNormal(0, 1))
        level = numpyro.sample("level", dist.Normal(-3 + shape * p.typical_log_time, 2.5))
        numpyro.deterministic("rate", jnp.exp(level - shape * p.typical_log_time))
        cumulative = jnp.exp(level + shape * log_time + x @ coef)
        total += p.status.sum() * (level + jnp.log(shape))
    else:
        hazard = numpyro.sample("hazard", dist.LogNormal(-3, 2.5).expand([exposure.shape[1]]))
        cumulative = exposure @ hazard * jnp.exp(x @ coef)
        total += p.piece_events @ jnp.log(hazard)
    s = cumulative.reshape(p.clusters, -1).sum(axis=1)
    spread = numpyro.sample("spread", dist.Exponential(1))
    is_gamma = p.model["frailty"] == "gamma"
    if p.form == "latent":
        if is_gamma:
            log_w = jnp.log(
                numpyro.sample("w", dist.Gamma(1 / spread, 1 / spread).expand([p.clusters]))
            )
        else:
            log_w = spread * numpyro.sample("z", dist.Normal().expand([p.clusters]))
        total += jnp.sum(p.events * log_w - s * jnp.exp(log_w))
    elif is_gamma:
        total += p.more_than @ jnp.log1p(p.ranks * spread)
        total -= (1 / spread + p.events) @ jnp.log1p(spread * s)
    else:
        log_w = spread * p.nodes
        terms = np.log(p.weights) + p.events[:, None] * log_w - s[:, None] * jnp.exp(log_w)
        total += jax.nn.logsumexp(terms, axis=1).sum()
    numpyro.factor("likelihood", total)


run(model, p, ("coef", "rate", "shape", "hazard", "spread"), p.x, p.log_time, p.exposure)
