"""Yin and Ibrahim: gamma frailty under Box-Cox links, on the retinopathy data."""

import blackjax
import jax
import numpy as np
import pandas as pd
from common import (
    Run,
    command_line,
    log_harmonic_mean,
    mean_and_error,
    posterior,
    run_sections,
    save,
    show,
    with_error,
)
from scipy import special, stats

import jfrail as jf

COVARIATES = ["untreated", "adult", "age_z"]
FORMULA = "Surv(futime, status) ~ untreated + adult + age_z + cluster(id)"
# (pieces, power): B, the three coefficients and η.
PRINTED = {
    (1, 0): (-830.4, 0.9974, -0.3796, 0.2416, 0.9162),
    (1, 0.25): (-825.4, 0.3856, 0.1166, -0.0082, 0.0947),
    (1, 0.5): (-824.4, 0.0927, -0.0130, 0.0057, 0.0933),
    (1, 0.75): (-826.7, 0.0241, -0.0083, 0.0022, 0.0946),
    (1, 1): (-825.9, 0.0065, -0.0028, 0.0006, 0.0938),
    (5, 0): (-835.3, 0.9449, -0.3220, 0.2158, 1.2487),
    (5, 0.25): (-827.9, 0.3817, 0.0100, 0.0221, 0.0933),
    (5, 0.5): (-822.7, 0.0902, -0.0152, 0.0053, 0.0882),
    (5, 0.75): (-819.4, 0.0233, -0.0085, 0.0023, 0.0894),
    (5, 1): (-821.1, 0.0063, -0.0027, 0.0006, 0.0880),
}
# The treatment effect for each (σ of the coefficients, rate ξ of the levels' prior).
TABLE_3 = {
    (100, 0.001): 0.0233,
    (10, 0.001): 0.0236,
    (1000, 0.001): 0.0231,
    (100, 0.01): 0.0239,
    (100, 0.0001): 0.0236,
}
TABLE_5 = ["0.919 (0.175)", "-0.304 (0.401)", "0.208 (0.201)"]
GIBBS_DRAWS, REPEATS = 6000, 10
WALK_STEPS_PER_DRAW = 20


def eyes() -> pd.DataFrame:
    data = jf.datasets.load("retinopathy").sort_values(["id", "trt"])
    age = data["age"]
    return data.assign(
        untreated=1 - data["trt"],
        adult=(data["type"] == "adult") * 1,
        age_z=(age - age.mean()) / age.std(),
        group=np.where(data["trt"] == 1, "laser, ", "control, ") + data["type"].astype(str),
    )


def knots(pieces: int) -> list[float]:
    times = eyes().query("status == 1")["futime"]
    return np.quantile(times, np.arange(1, pieces) / pieces).tolist()


def settings(pieces: int, power: float, variance: str | None = None) -> dict:
    """Their priors, except on the variance above power 0: see `stated_priors`."""
    level = "Gamma(2, 0.001)" if power else "Gamma(0.001, 0.001)"
    variance = variance or ("Exponential(1)" if power else "InverseGamma(0.001, 0.001)")
    return {
        "frailty": "gamma",
        "baseline": jf.baseline.Piecewise(knots=knots(pieces) or 0),
        "link": jf.BoxCox(power),
        "priors": {
            "coef": "Normal(0, 100)",
            "baseline.hazard": level,
            "frailty.variance": variance,
        },
    }


def fit_model(options, pieces: int, power: float) -> Run:
    name = f"yin-ibrahim {pieces} {float(power)}"
    return Run(options, name, FORMULA, eyes(), **settings(pieces, power))


def conditional_b(run: Run, pieces: int, power: float, seed: int) -> tuple[np.ndarray, float]:
    """Their B, the harmonic mean of likelihoods given W, from REPEATS sets of draws of W.

    W is drawn from its law given the data, on a grid. The grid's integral must be jfrail's
    likelihood, so the largest gap between their posterior means for a cluster is returned too.
    """
    data, rng = eyes(), np.random.default_rng(seed)
    x, time, event = (data[name].to_numpy() for name in (COVARIATES, "futime", "status"))
    edges = np.array([0, *knots(pieces), np.inf])
    exposure = np.clip(time[:, None] - edges[:-1], 0, np.diff(edges))
    piece, clusters = np.searchsorted(edges, time) - 1, np.arange(len(data) // 2)
    t, step = np.linspace(-6.5, 1.7, 320, retstep=True)
    log_w, log_width = 2 * np.sinh(t), np.log(2 * np.cosh(t) * step)
    w = np.exp(log_w)

    marginal = run.log_likelihood.reshape(-1, len(clusters))
    draws = {name: values.reshape(len(marginal), -1) for name, values in run.draws.items()}
    picked = np.linspace(0, len(marginal) - 1, 250).astype(int)
    shape = (REPEATS, GIBBS_DRAWS // len(picked), len(clusters))
    inverse, gap = np.zeros((REPEATS, len(clusters))), np.zeros(len(clusters))
    for index in picked:
        base = draws["baseline.hazard"][index][:, None] * w
        linear = (x @ draws["coef"][index])[:, None, None]
        if power:
            hazard = np.maximum(base**power + power * linear, 0) ** (1 / power)
        else:
            hazard = base * np.exp(linear)
        by_eye = special.xlogy(event[:, None], hazard[np.arange(len(data)), piece])
        by_eye -= np.einsum("ej,ejw->ew", exposure, hazard)
        given_w = by_eye[::2] + by_eye[1::2]
        eta = 1 / draws["frailty.variance"][index, 0]
        joint = given_w + eta * (np.log(eta) + log_w - w) - special.gammaln(eta) + log_width
        total = special.logsumexp(joint, axis=1)
        gap += (total - marginal[index]) / len(picked)
        # Shifting each cluster's distribution function by its index lets one search serve all.
        cumulative = np.exp(joint - total[:, None]).cumsum(axis=1) + clusters[:, None]
        nodes = np.searchsorted(cumulative.ravel(), rng.random(shape) + clusters)
        inverse += np.exp(-given_w.ravel()[nodes]).mean(axis=1) / len(picked)
    return -np.log(inverse).sum(axis=1), np.abs(gap).max()


def tables(options) -> None:
    estimates, criteria = [], []
    for (pieces, power), (printed_b, *printed) in PRINTED.items():
        if pieces not in options.pieces or power not in options.powers:
            continue
        run, label = fit_model(options, pieces, power), {"J": pieces, "power": power}
        draws = [*np.moveaxis(run.draws["coef"], -1, 0), 1 / run.draws["frailty.variance"]]
        for name, values, value in zip([*COVARIATES, "η"], draws, printed, strict=True):
            found = posterior(values, 5 if power > 0.5 and name != "η" else 4)
            estimates.append(label | {"parameter": name, "jfrail": found, "printed": value})
        b, gap = conditional_b(run, pieces, power, options.seed)
        criteria.append(
            label
            | {"LPML": with_error(log_harmonic_mean(run.log_likelihood), 2)}
            | {"B (sd)": f"{b.mean():.1f} ({b.std(ddof=1):.1f})", "printed B": printed_b}
            | {"grid gap": f"{gap:.0e}"}
            | run.health
        )
    show("yin-ibrahim-estimates", "Tables 1 and 2: mean ± Monte Carlo error (sd)", estimates)
    show("yin-ibrahim-criteria", "LPML with W integrated out, and B given W", criteria)


def random_walk(model: jf.Model, pilot: dict, steps: int, seed: int) -> dict:
    """One chain of Metropolis draws, with proposals shaped by the pilot and then by short runs."""

    def walk(key, start, scale, length):
        sampler = blackjax.additive_step_random_walk.normal_random_walk(model.logdensity, scale)

        def step(state, key):
            state, _ = sampler.step(key, state)
            return state, state.position

        return jax.lax.scan(step, sampler.init(start), jax.random.split(key, length))[1]

    with jax.enable_x64():
        path = jax.vmap(model.unconstrain)({name: values[0] for name, values in pilot.items()})
        for stage, length in enumerate([steps // 8, steps // 8, steps]):
            settled = np.asarray(path[len(path) // 2 :])
            scale = 2 * np.linalg.cholesky(np.cov(settled.T) / path.shape[1])
            key = jax.random.fold_in(jax.random.key(seed), stage)
            path = walk(key, path[-1], scale, length)
        return jax.tree.map(np.asarray, jax.vmap(model.constrain)(path))


def truncated(options) -> None:
    """Their own constraint, with one piece. Its gradient is unbounded, so none is used."""
    rows, steps = [], WALK_STEPS_PER_DRAW * options.chains * options.draws
    for power in filter(None, options.powers):
        parts = settings(1, power) | {"link": jf.BoxCox(power, "truncate")}
        model, pilot = jf.Model(FORMULA, eyes(), **parts), fit_model(options, 1, power).draws
        draws = random_walk(model, pilot, steps, options.seed)
        _, untreated, *_, eta = PRINTED[1, power]
        rows.append(
            {"power": power, "untreated": posterior(draws["coef"][None, :, 0], 5)}
            | {"printed": untreated, "η": posterior(1 / draws["frailty.variance"][None])}
            | {"printed η": eta}
        )
    show("yin-ibrahim-truncated", "One piece, with the truncated prior", rows)


def stated_priors(options) -> None:
    """Posterior modes under η ~ Gamma(2, rate b), for the three b of their Table 3."""
    rows = []
    for b in (100, 1000, 10000):
        model = jf.Model(FORMULA, eyes(), **settings(1, 1, f"InverseGamma(2, {b})"))
        mode = model.map()
        rows.append(
            {
                "b": b,
                "untreated": f"{mode.params['coef'][0]:.4f}",
                "η": f"{1 / mode.params['frailty.variance']:.4f}",
                "baseline level": f"{mode.params['baseline.hazard'][0]:.3g}",
                "log likelihood": f"{mode.log_likelihood:.1f}",
            }
        )
    show("yin-ibrahim-stated", "Modes at power 1 with one piece, under the stated priors", rows)


def sensitivity(options) -> None:
    """Table 3's rows for σ and ξ, by reweighting one fit from its priors to the others."""
    draws, rows = fit_model(options, 5, 0.75).draws, []

    def log_prior(sigma, xi):
        levels = stats.gamma.logpdf(draws["baseline.hazard"], 2, scale=1 / xi).sum(axis=-1)
        return levels + stats.norm.logpdf(draws["coef"], 0, sigma).sum(axis=-1)

    for (sigma, xi), printed in TABLE_3.items():
        weights = np.exp(log_prior(sigma, xi) - log_prior(100, 0.001))
        weights /= weights.mean()
        effect = draws["coef"][..., 0]
        mean = np.mean(weights * effect)
        error = mean_and_error(weights * (effect - mean))[1]
        rows.append(
            {"σ": sigma, "ξ": xi, "untreated": with_error((mean, error), 5), "printed": printed}
            | {"largest weight": f"{weights.max():.4f}"}
        )
    show("yin-ibrahim-sensitivity", "Five pieces and power 0.75", rows)


def likelihood(options) -> None:
    """Table 5 leaves the baseline unspecified; twenty pieces stand in for that."""
    best = jf.Model(FORMULA, eyes(), baseline=jf.baseline.Piecewise(knots=19)).mle()
    rows = [
        {"parameter": name, "jfrail": "{:.3f} ({:.3f})".format(*found[:2]), "printed": printed}
        for name, found, printed in zip(COVARIATES, best.summary().values, TABLE_5, strict=False)
    ]
    eta = 1 / best.params["frailty.variance"]
    rows.append({"parameter": "η", "jfrail": f"{eta:.3f}", "printed": "1.149"})
    show("yin-ibrahim-mle", "Table 5: estimate (standard error)", rows)
    save("yin-ibrahim-figure-1", fit_model(options, 5, 0).fit.plot.survival(by="group"))


SECTIONS = {
    "tables": tables,
    "truncated": truncated,
    "stated": stated_priors,
    "sensitivity": sensitivity,
    "likelihood": likelihood,
}

if __name__ == "__main__":
    parser = command_line(__doc__, SECTIONS, draws=1000)
    parser.add_argument("--pieces", nargs="+", type=int, default=[1, 5])
    parser.add_argument("--powers", nargs="+", type=float, default=[0, 0.25, 0.5, 0.75, 1])
    run_sections(SECTIONS, parser.parse_args())
