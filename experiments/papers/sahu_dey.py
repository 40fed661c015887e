"""Sahu and Dey: gamma, stable and log-skew-t frailty, with an unknown number of change points."""

import jax
import numpy as np
import numpyro.distributions as dist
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
from matplotlib.figure import Figure
from scipy import optimize, special, stats

import jfrail as jf

FORMULAS = {
    "kidney": "Surv(time, status) ~ female + cluster(id)",
    "rats": "Surv(time, status) ~ rx + cluster(litter)",
}
FRAILTY_PRIORS = {
    "gamma": {"frailty.variance": dist.InverseGamma(0.001, 0.001)},
    # The paper gives this prior's mean, 3/4, but not its concentration.
    "positive_stable": {"frailty.alpha": dist.Beta(3.0, 1.0)},
    "log_skew_t": {
        "frailty.skew": dist.Uniform(0.0, 5.0),
        "frailty.df": dist.Exponential(0.1),
        "frailty.sigma": 1,
    },
}
PRINTED = {
    "kidney": {
        "gamma": {"coef": "-1.95 (0.51)", "frailty.variance": "0.58 (0.31)"},
        "positive_stable": {"coef": "-2.14 (0.55)", "frailty.alpha": "0.78 (0.0091)"},
        "log_skew_t": {
            "coef": "-2.34 (0.58)",
            "frailty.skew": "0.34 (0.26)",
            "frailty.df": "13.4 (9.0)",
        },
    },
    "rats": {
        "gamma": {"coef": "0.69 (0.31)", "frailty.variance": "0.51 (0.45)"},
        "positive_stable": {"coef": "0.78 (0.32)", "frailty.alpha": "0.70 (0.0061)"},
        "log_skew_t": {
            "coef": "0.71 (0.31)",
            "frailty.skew": "0.33 (0.25)",
            "frailty.df": "15.6 (9.6)",
        },
    },
}


def fit_model(options, name, frailty, *, segments=10, sigma=1.0, unit=1, knots=None, own=None):
    """Their model. `segments` is the Poisson mean of g, and `own` replaces the frailty's prior."""
    data = jf.datasets.load(name)
    priors = {
        "coef": dist.Normal(0.0, 100.0),
        "baseline.first": dist.LogNormal(0.0, sigma),
        "baseline.step": dist.LogNormal(0.0, sigma),
    } | (own or FRAILTY_PRIORS[frailty])
    if knots is None:
        baseline = jf.baseline.ChangePoint(max_count=19, grid=None)
        weights = stats.poisson.pmf(np.arange(1, 21), segments)
        priors["baseline.count"] = dist.Categorical(weights / weights.sum())
    else:
        baseline = jf.baseline.Piecewise(knots=knots)
    return Run(
        options,
        f"sahu-dey {frailty} {segments} {sigma} {knots} {own}",
        FORMULAS[name],
        data.assign(time=data["time"] / unit),
        frailty=frailty,
        baseline=baseline,
        priors=priors,
    )


def estimates(options, name: str) -> dict[str, Run]:
    runs, rows = {}, []
    for frailty, printed in PRINTED[name].items():
        run = runs[frailty] = fit_model(options, name, frailty)
        g = run.draws["baseline.count"] + 1
        for parameter, value in printed.items():
            found = posterior(run.draws[parameter].reshape(g.shape))
            rows.append(
                {"frailty": frailty, "quantity": parameter, "jfrail": found, "printed": value}
            )
        rows[-len(printed)] |= run.health
        rows.append({"quantity": "g", "jfrail": posterior(g, 2)})
        middle = with_error(mean_and_error((g >= 7) & (g <= 15)))
        rows.append({"quantity": "P(7 ≤ g ≤ 15)", "jfrail": middle, "printed": "over 0.9"})
    show(f"sahu-dey-{name}", f"{name}: mean ± Monte Carlo error (sd)", rows)
    return runs


def pseudo_bayes(name: str, runs: dict[str, Run], printed: dict[str, str]) -> None:
    """Their CPOs are of single rows; those of whole clusters are shown too."""
    by_row = {label: run.fit.loo(unit="row") for label, run in runs.items()}
    rows = []
    for label, run in runs.items():
        gain = by_row["log_skew_t"]["log_cpo"] - by_row[label]["log_cpo"]
        rows.append(
            {
                "model": label,
                "LPML, clusters": with_error(log_harmonic_mean(run.log_likelihood), 2),
                "LPML, rows": f"{by_row[label]['log_cpo'].sum():.2f}",
                "unreliable rows": (~by_row[label]["reliable"]).sum(),
                "log PBF": f"{gain.sum():.2f}",
                "rows won": (gain > 0).sum(),
                "printed": printed.get(label, ""),
            }
        )
    show(f"sahu-dey-{name}-cpo", f"{name}: log_skew_t against each model, by rows", rows)


def kidney(options) -> None:
    runs = estimates(options, "kidney")
    knots = np.linspace(0, 562, 11)[1:-1].tolist()
    runs["fixed g = 10"] = fit_model(options, "kidney", "log_skew_t", knots=knots)
    pseudo_bayes("kidney", runs, {"fixed g = 10": f"log 3.7 = {np.log(3.7):.2f}"})
    figure = Figure(figsize=(11, 4), layout="constrained")
    survival, hazard = figure.subplots(1, 2)
    times = np.arange(1.0, 563.0, 3.0)
    for label in FRAILTY_PRIORS:
        survival.plot(times, runs[label].fit.predict({"female": 1}, times)["mean"], label=label)
    curves = runs["gamma"].fit.fitted_curves(by="female")
    women = curves[curves["group"].astype(str) == "1"]
    survival.step(women["time"], women["observed"], "k", where="post", label="Kaplan-Meier")
    for label in ("log_skew_t", "fixed g = 10"):
        level = runs[label].fit.predict({"female": 0}, times, "hazard", 1.0)["mean"]
        hazard.semilogy(times, level, label=label)
    for axes, label in ((survival, "survival of a woman"), (hazard, "baseline hazard")):
        axes.set(xlabel="days", ylabel=label)
        axes.legend()
    save("sahu-dey-figures-2-3", figure)


def litters(options) -> None:
    runs = estimates(options, "rats")
    printed = {"gamma": f"log 2.45 = {np.log(2.45):.2f}", "positive_stable": "2.3; 93 rows"}
    pseudo_bayes("rats", runs, printed)
    figure = Figure(figsize=(16, 4), layout="constrained")
    beta, segments, cpo = figure.subplots(1, 3, width_ratios=[1, 1, 2])
    grid, g = np.linspace(-0.6, 2.1, 200), np.arange(1, 21)
    for label, run in runs.items():
        beta.plot(grid, stats.gaussian_kde(run.draws["coef"].ravel())(grid), label=label)
        segments.plot(g, [np.mean(run.draws["baseline.count"] + 1 == one) for one in g], "o-")
    beta.set(xlabel="β", ylabel="posterior density")
    beta.legend()
    segments.set(xlabel="g", ylabel="posterior probability")
    runs["log_skew_t"].fit.plot.cpo(runs["positive_stable"].fit, ax=cpo)
    save("sahu-dey-figures-4-6", figure)


def densities(options) -> None:
    """Section 2.2: three frailties with one Var log W, two of them also with one E log W."""
    df = 8.0
    mean_per_skew = np.sqrt(df / np.pi) * special.gamma((df - 1) / 2) / special.gamma(df / 2)

    def skew_for(alpha):
        return (1 / alpha - 1) * np.euler_gamma / mean_per_skew

    def stable_variance(alpha):
        return (alpha**-2 - 1) * np.pi**2 / 6

    def gap(alpha):
        skew = skew_for(alpha)
        return (1 + skew**2) * df / (df - 2) - (mean_per_skew * skew) ** 2 - stable_variance(alpha)

    alpha = optimize.brentq(gap, 0.5, 0.99)
    eta = optimize.brentq(lambda x: special.polygamma(1, x) - stable_variance(alpha), 0.1, 10)
    skew = skew_for(alpha)
    families = [
        (jf.frailty.Gamma(), {"variance": 1 / eta}, f"η = {eta:.3f}", 1.14),
        (jf.frailty.LogSkewT(), {"sigma": 1.0, "df": df, "skew": skew}, f"δ = {skew:.3f}", 0.23),
        (jf.frailty.PositiveStable(), {"alpha": alpha}, f"α = {alpha:.3f}", 0.74),
    ]
    figure, rows, size = Figure(layout="constrained"), [], 400_000
    axes, edges = figure.subplots(), np.linspace(0, 8, 161)
    for family, params, solved, printed in families:
        draw = jax.jit(family.sample, static_argnums=2)
        w = np.asarray(draw(jax.random.key(options.seed), params, (size,)))
        axes.stairs(np.histogram(w, edges)[0] / size / edges[1], edges, label=family.name)
        variance = float(family.log_variance(params))
        rows.append(
            {"frailty": family.name, "solved": solved, "printed": printed}
            | {"correlation": f"{variance / (variance + np.pi**2 / 6):.3f}"}
            | {
                f"P(W > {x})": with_error(mean_and_error((w > x).reshape(4, -1)), 4)
                for x in (5, 20)
            }
        )
    axes.set(xlabel="frailty", ylabel="density")
    axes.legend()
    save("sahu-dey-figure-1", figure)
    show("sahu-dey-densities", "Matched frailties; the printed correlation is 0.45", rows)


def sensitivity(options) -> None:
    cases = {
        "as in the paper": ("gamma", {}),
        "g ~ Poisson(5)": ("gamma", {"segments": 5}),
        "g ~ Poisson(15)": ("gamma", {"segments": 15}),
        "σ = 0.5": ("gamma", {"sigma": 0.5}),
        "σ = 2": ("gamma", {"sigma": 2.0}),
        "time in months": ("gamma", {"unit": 30}),
        "variance Exponential(1)": ("gamma", {"own": {"frailty.variance": "Exponential(1)"}}),
        "stable, α fixed at 0.78": ("positive_stable", {"own": {"frailty.alpha": 0.78}}),
    }
    rows = []
    for label, (frailty, changes) in cases.items():
        run = fit_model(options, "kidney", frailty, **changes)
        row = {"change": label, "β": posterior(run.draws["coef"][..., 0])}
        row["g"] = with_error(mean_and_error(run.draws["baseline.count"] + 1), 2)
        if frailty == "gamma":
            row["variance"] = with_error(mean_and_error(run.draws["frailty.variance"]))
        rows.append(row | run.health)
    show("sahu-dey-sensitivity", "Kidney, with gamma frailty unless it says otherwise", rows)


SECTIONS = {
    "densities": densities,
    "kidney": kidney,
    "litters": litters,
    "sensitivity": sensitivity,
}

if __name__ == "__main__":
    run_sections(SECTIONS, command_line(__doc__, SECTIONS, draws=1000).parse_args())
