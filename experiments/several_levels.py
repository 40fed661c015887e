"""Normal effects: how cost grows with their number, and agreement with a long run of plain NUTS.

python experiments/several_levels.py [growth] [agreement]
"""

import json
import sys
import warnings

import jax
import numpy as np
import pandas as pd
from workloads import LEVELS, figures, in_new_process, several_levels, show

import jfrail as jf
from jfrail.sampling import mixing


def families(count: int) -> tuple[pd.DataFrame, dict]:
    """Two founders and eight children in each family, with one row a person."""
    rng, person = np.random.default_rng(0), np.arange(count)
    founder, first = person % 10 < 2, person // 10 * 10
    own = rng.normal(size=count)
    effect = np.where(founder, own, (own[first] + own[first + 1]) / 2 + own * 0.5**0.5)
    time = rng.exponential(size=count) / np.exp(0.7 * effect)
    table = pd.DataFrame({"id": person + 1, "time": time.clip(max=2), "status": 1 * (time < 2)})
    pedigree = table.assign(father=~founder * (first + 1), mother=~founder * (first + 2))
    return table, {"effects": {"id": jf.effects.Pedigree(pedigree)}, "baseline": "exponential"}


def of_size(kind: str, count: int) -> jf.Model:
    """So many effects in all. Crossed ones have about 20 rows each."""
    if kind == "pedigree":
        table, options = families(count)
        return jf.Model("Surv(time, status) ~ (1 | id)", table, **options)
    rng, rows = np.random.default_rng(0), 10 * count
    a, b = (rng.permutation(rows) % (count // 2) for _ in range(2))
    eta = rng.normal(0, 0.4, count)[a] + rng.normal(0, 0.25, count)[b]
    time = rng.exponential(size=rows) / np.exp(eta)
    table = pd.DataFrame({"a": a, "b": b, "time": time.clip(max=2), "status": 1 * (time < 2)})
    return jf.Model("Surv(time, status) ~ (1 | a) + (1 | b)", table)


def one_size(kind: str, count: str) -> None:
    warnings.simplefilter("ignore", jf.ConvergenceWarning)
    found = figures(of_size(kind, int(count)).sample(chains=1, draws=99, warmup=100))
    print(json.dumps({"µs a gradient": 1e6 * found["sample_seconds"] / found["gradients"]}))


def growth() -> None:
    sizes = [(kind, count) for kind in ("crossed", "pedigree") for count in (200, 2000, 20000)]
    show({own: in_new_process([sys.executable, __file__, "one", *map(str, own)]) for own in sizes})


def plain_nuts(model: jf.Model, draws: int = 5000) -> jf.Fit:
    """NumPyro's sampler on the non-centred density, which shares nothing with the transport."""
    from numpyro.infer import MCMC, NUTS

    with jax.enable_x64(True):
        pure, data = model.to_jax()
        kernel = NUTS(potential_fn=lambda x: -pure.logdensity(x, data), target_accept_prob=0.9)
        run = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
        run.run(jax.random.key(0), init_params=np.zeros(pure.dimension))
        return model.from_draws(jax.device_get(jax.vmap(pure.constrain)(run.get_samples())))


def gaps(fit: jf.Fit, other: jf.Fit) -> dict:
    """In Monte Carlo errors, of means and of variances, for the parameters and the effects."""

    def columns(own: jf.Fit) -> np.ndarray:
        parts = [value.reshape(*value.shape[:2], -1) for value in own.draws.values()]
        return np.moveaxis(np.concatenate(parts, axis=2), 2, 0)

    pair = columns(fit), columns(other)
    centre, found = pair[0].mean(axis=(1, 2), keepdims=True), {"quantities": len(pair[0])}
    for name, (one, two) in {"mean": pair, "spread": [abs(x - centre) for x in pair]}.items():
        error = np.hypot(mixing.mean_error(one), mixing.mean_error(two))
        z = (one.mean(axis=(1, 2)) - two.mean(axis=(1, 2))) / error
        found |= {f"{name}: largest z": np.abs(z).max(), f"{name}: rms z": np.sqrt(np.mean(z**2))}
    return found


def agreement() -> None:
    table, options = families(300)
    formula = "Surv(time, status) ~ x1 + x2 + x3 + "
    models = {
        "slopes": jf.Model(formula + "(1 + x1 | a)", several_levels("slopes", 0.5)),
        "crossed": jf.Model(formula + LEVELS["crossed"], several_levels("crossed", 0.1)),
        "cgd": jf.Model("Surv(tstart, tstop, status) ~ treat + (1 | center/id)", "cgd"),
        "pedigree": jf.Model("Surv(time, status) ~ (1 | id)", table, **options),
    }
    show({name: gaps(model.sample(), plain_nuts(model)) for name, model in models.items()})


if __name__ == "__main__":
    if sys.argv[1:2] == ["one"]:
        one_size(*sys.argv[2:])
    else:
        for part in sys.argv[1:] or ["growth", "agreement"]:
            {"growth": growth, "agreement": agreement}[part]()
