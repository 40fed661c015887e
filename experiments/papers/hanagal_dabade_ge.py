"""Hanagal and Dabade: four frailties with a generalized exponential baseline, on kidney."""

import numpy as np
import pandas as pd
from common import (
    Run,
    command_line,
    log_harmonic_mean,
    posterior,
    run_sections,
    save,
    show,
    with_error,
)

import jfrail as jf

BASELINE = "generalized_exponential"
FORMULA = "Surv(time, status) ~ age + female + GN + AN + PKD + strata(recurrence) + cluster(id)"
COEF_PRIOR = {"coef": f"Normal(0, {np.sqrt(1000)})"}
MEANS = {
    "gamma": {
        "coef": [0.0052, -2.0162, 0.1683, 0.5370, -0.8764],
        "baseline.shape": [1.6271, 2.0834],
        "baseline.rate": [0.0485, 0.0404],
        "frailty.variance": 0.4601,  # From the text: Table 2's 0.0523 is outside its own interval.
    },
    "inverse_gaussian": {
        "coef": [0.0094, -1.9056, 0.0680, 0.4759, -1.1654],
        "baseline.shape": [1.6085, 2.1389],
        "baseline.rate": [0.0429, 0.0367],
        "frailty.variance": 0.9428,
    },
    "compound_poisson": {
        "coef": [0.0012, -1.9800, 0.3353, 0.7007, 0.3476],
        "baseline.shape": [1.5137, 2.0856],
        "baseline.rate": [0.0424, 0.0372],
        "frailty.rho": 3.5844,
        "frailty.shape": 2.2192,
    },
    "compound_negative_binomial": {
        "coef": [0.0199, -2.2746, 0.1034, 0.4040, -1.1188],
        "baseline.shape": [1.8241, 2.3908],
        "baseline.rate": [0.0406, 0.0361],
        "frailty.p": 0.0674,
        "frailty.shape": 0.5037,
    },
}
# In the order of MEANS. The factors are 2 log B of the first model against each.
PRINTED = {
    "log likelihood": [-328.528, -328.722, -330.140, -334.031],
    "AIC": [677.06, 677.44, 682.28, 690.06],
    "BIC": [693.43, 693.82, 700.29, 708.08],
    "DIC": [675.41, 675.21, 692.33, 687.73],
    "2 log B, harmonic": [0, -0.41, 43.05, 13.73],
    "2 log PBF": [0, -1.76, 29.38, 8.88],
    "loss / 1e5": [47.88, 46.35, 45.09, 59.77],
    "inside 95%": [73 / 76, 73 / 76, 74 / 76, 74 / 76],
    "inside 50%": [52 / 76, 53 / 76, 51 / 76, 56 / 76],
}
SHORT = {"inverse_gaussian": "IG", "compound_poisson": "CP", "compound_negative_binomial": "CNB"}
LAST_DAY = 562


def kidney() -> pd.DataFrame:
    data = jf.datasets.load("kidney")
    return data.assign(**{name: (data["disease"] == name) * 1 for name in ("GN", "AN", "PKD")})


def fit_model(options, baseline: str, frailty: str, priors=None) -> Run:
    """Their coefficient prior, with jfrail's defaults for whatever `priors` leaves out."""
    name = f"hanagal-dabade {baseline} {frailty} {priors}"
    priors = COEF_PRIOR | (priors or {})
    return Run(options, name, FORMULA, kidney(), frailty=frailty, baseline=baseline, priors=priors)


def show_likelihoods(name: str, baseline: str, means: dict, printed: list[float]) -> None:
    rows = []
    for (frailty, params), value in zip(means.items(), printed, strict=True):
        model = jf.Model(FORMULA, kidney(), frailty=frailty, baseline=baseline)
        found = model.log_likelihood(params).sum()
        rows.append({"frailty": frailty, "jfrail": f"{found:.4f}", "printed": f"{value:.3f}"})
    show(f"{name}-likelihood", "Log likelihood at the printed posterior means", rows)


def show_estimates(name: str, runs: dict[str, Run], means: dict) -> None:
    rows = []
    for frailty, params in means.items():
        run, heading = runs[frailty], {"frailty": SHORT.get(frailty, frailty)}
        for parameter, printed in params.items():
            draws = run.draws[parameter].reshape(*run.draws["coef"].shape[:2], -1)
            labels = run.model.coef_names if parameter == "coef" else (1, 2)
            for index, value in enumerate(np.atleast_1d(printed)):
                label = f"{parameter}[{labels[index]}]" if np.ndim(printed) else parameter
                digits = 2 - int(np.floor(np.log10(draws[..., index].std())))
                found = posterior(draws[..., index], digits)
                rows.append(heading | {"parameter": label, "jfrail": found, "printed": value})
                heading = {}
    show(f"{name}-estimates", "Posterior mean ± Monte Carlo error (sd)", rows)


def scores(runs: dict[str, Run]) -> dict[str, list]:
    """The papers' criteria by their own recipes, and the evidence by bridge sampling."""
    table = {}
    for run in runs.values():
        at_mean = {name: draws.mean(axis=(0, 1)) for name, draws in run.draws.items()}
        deviance = -2 * run.model.log_likelihood(at_mean).sum()
        total, free = run.log_likelihood.sum(axis=-1, keepdims=True), len(run.fit.summary())
        evidence = run.fit.log_evidence()
        found = {
            "AIC": deviance + 2 * free,
            "BIC": deviance + free * np.log(len(run.model.clusters)),
            "DIC": -4 * total.mean() - deviance,
            "harmonic mean": log_harmonic_mean(total),
            "log evidence": (evidence.value, evidence.error),
            "LPML": log_harmonic_mean(run.log_likelihood),
        } | run.health
        for name, value in found.items():
            table.setdefault(name, []).append(value)
    for factor, name in [
        ("2 log B, harmonic", "harmonic mean"),
        ("2 log B, bridge", "log evidence"),
        ("2 log PBF", "LPML"),
    ]:
        (first, first_error), *others = table[name]
        table[factor] = [""] + [(2 * (first - x), 2 * np.hypot(first_error, e)) for x, e in others]
    return table


def show_scores(name: str, runs: dict[str, Run], table: dict, printed: dict) -> None:
    def text(value) -> str:
        if isinstance(value, tuple):
            return with_error(value, 2)
        return f"{value:.2f}" if isinstance(value, float) else str(value)

    columns, rows = ["", *(SHORT.get(frailty, frailty) for frailty in runs)], []
    for label, values in table.items():
        rows.append(dict(zip(columns, [label, *map(text, values)], strict=True)))
        if label in printed:
            rows.append(dict(zip(columns, ["printed", *map(text, printed[label])], strict=True)))
    show(f"{name}-comparison", "Factors are of the first model against each other one", rows)


def likelihood(options) -> None:
    show_likelihoods("ge", BASELINE, MEANS, PRINTED["log likelihood"])


def estimates(options) -> None:
    runs = {frailty: fit_model(options, BASELINE, frailty) for frailty in MEANS}
    show_estimates("ge", runs, MEANS)
    save("ge-figure-1", runs["gamma"].fit.plot.survival(by="recurrence"))
    for plot in ("trace", "autocorrelation"):
        draw = getattr(runs["gamma"].fit.plot, plot)
        save(f"ge-{plot}", draw(["coef[age]", "frailty.variance"]))


def comparison(options) -> None:
    runs = {frailty: fit_model(options, BASELINE, frailty) for frailty in MEANS}
    table = scores(runs)
    losses = [run.fit.predictive_loss(horizon=LAST_DAY) for run in runs.values()]
    table["loss / 1e5"] = [(loss["loss"] / 1e5, loss["mcse"] / 1e5) for loss in losses]
    coverage = [run.fit.predictive_coverage([0.5, 0.95])["coverage"] for run in runs.values()]
    table["inside 50%"], table["inside 95%"] = zip(*coverage, strict=True)
    show_scores("ge", runs, table, PRINTED)
    for frailty in list(runs)[1:]:
        save(f"ge-cpo-{frailty}", runs["gamma"].fit.plot.cpo(runs[frailty].fit))


def marginal(options) -> None:
    """Each recurrence without covariates or frailty, as in their test of the baseline."""
    formula = "Surv(time, status) ~ strata(recurrence)"
    run = Run(options, "ge", formula, kidney(), frailty="none", baseline=BASELINE, priors={})
    shapes, rows = run.model.mle().params["baseline.shape"], []
    # Times are whole days, so their classes [a, b) end at b - 1.
    for index, (breaks, shape, p_value) in enumerate(
        [([12, 22, 53, 148, 536], 0.6177, 0.256), ([25, 37, 107, 200, 562], 0.9215, 0.219)]
    ):
        test = run.fit.goodness_of_fit(breaks, by="recurrence").iloc[index]
        rows.append(
            {"recurrence": index + 1, "shape, MLE": f"{shapes[index]:.4f}", "printed shape": shape}
            | {"statistic": f"{test['statistic']:.2f}", "p_value": f"{test['p_value']:.3f}"}
            | {"printed p": p_value}
        )
    show("ge-marginal", "The baseline alone", rows)


def sensitivity(options) -> None:
    rows = []
    for prior in (None, "Uniform(0, 100)", "Gamma(1, 0.0001)"):
        priors = prior and {"baseline.shape": prior, "baseline.rate": prior}
        run = fit_model(options, BASELINE, "gamma", priors)
        rows.append(
            {
                "baseline priors": prior or "default",
                "median shapes": np.median(run.draws["baseline.shape"], axis=(0, 1)).round(1),
                "median rates": np.median(run.draws["baseline.rate"], axis=(0, 1)).round(3),
                "female": posterior(run.draws["coef"][..., 1], 2),
            }
            | run.health
        )
    show("ge-sensitivity", "Gamma frailty under their two baseline priors", rows)


SECTIONS = {
    "likelihood": likelihood,
    "estimates": estimates,
    "comparison": comparison,
    "marginal": marginal,
    "sensitivity": sensitivity,
}

if __name__ == "__main__":
    run_sections(SECTIONS, command_line(__doc__, SECTIONS, draws=1000).parse_args())
