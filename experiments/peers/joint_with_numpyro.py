"""NumPyro on recurrences ended by death."""

import jax.numpy as jnp
import joint_problem as p
import numpyro
import numpyro.distributions as dist
from jax.scipy import special
from numpyro_chains import run


def model():
    coef = numpyro.sample("coef", dist.Normal(0, 2.5).expand([2, p.x.shape[1]]))
    shape = numpyro.sample("shape", dist.LogNormal(0, 1).expand([2]))
    level = numpyro.sample("level", dist.Normal(p.level_shift(coef, shape) - 6, 4))
    numpyro.deterministic("rate", jnp.exp(level - p.level_shift(coef, shape)))
    loading = numpyro.sample("loading", dist.Normal(0, 2))
    variance = numpyro.sample("variance", dist.Exponential(1))
    log_w = None
    if p.form == "latent":
        law = dist.Gamma(1 / variance, 1 / variance).expand([len(p.x)])
        log_w = jnp.log(numpyro.sample("w", law))
    total = p.log_likelihood(jnp, special, coef, level, shape, loading, variance, log_w)
    numpyro.factor("likelihood", total)


run(model, p, p.NAMES)
