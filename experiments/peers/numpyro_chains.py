"""Four chains of NumPyro: one compiled ahead, run on threads, with JAX's disk cache."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS, init_to_uniform

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", os.environ["PEER_CACHE"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def run(model, problem, names, *data):
    def chain(key, *data):
        is_dense = problem.form == "marginal"
        kernel = NUTS(model, dense_mass=is_dense, init_strategy=init_to_uniform(radius=0.3))
        mcmc = MCMC(kernel, num_warmup=400, num_samples=1000, progress_bar=False)
        mcmc.run(key, *data)
        draws = mcmc.get_samples()
        return [draws[name] for name in names if name in draws]

    data = jax.device_put(data)
    keys = [np.array([problem.seed, index], np.uint32) for index in range(4)]
    compiled = jax.jit(chain).lower(keys[0], *data).compile()
    began = time.perf_counter()
    with ThreadPoolExecutor(min(4, os.cpu_count())) as pool:
        chains = list(pool.map(lambda key: jax.device_get(compiled(key, *data)), keys))
    columns = [np.stack(column) for column in zip(*chains, strict=True)]
    problem.finish(columns, time.perf_counter() - began)
