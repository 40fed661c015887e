"""Hanagal and Dabade: compound frailties with the IDB baseline, on kidney and in simulation.

Their α, θ and λ are `decay`, `level` and `slope`, and their γ is `frailty.shape`.
"""

import shutil
from itertools import combinations

from common import OUTPUT, command_line, run_sections, save, show, with_error
from hanagal_dabade_ge import (
    SHORT,
    fit_model,
    scores,
    show_estimates,
    show_likelihoods,
    show_scores,
)

import jfrail as jf

MEANS = {
    "compound_poisson": {
        "coef": [0.007370, -1.885846, 0.168584, 0.786868, -0.499750],
        "baseline.decay": [0.721066, 0.759945],
        "baseline.level": [0.091341, 0.050038],
        "baseline.slope": [0.000386, 0.000329],
        "frailty.rho": 3.455383,
        "frailty.shape": 2.440900,
    },
    "compound_negative_binomial": {
        "coef": [0.009677, -2.368412, 0.221596, 0.829265, -0.426339],
        "baseline.decay": [0.748220, 0.767938],
        "baseline.level": [0.075700, 0.041461],
        "baseline.slope": [0.000875, 0.000658],
        "frailty.p": 0.065639,
        "frailty.shape": 0.496327,
    },
}
PRINTED = {
    "AIC": [712.3857, 711.7692, 709.3664],
    "BIC": [733.6743, 732.7827, 730.6550],
    "DIC": [708.4433, 702.7835, 698.9031],
    "2 log B, harmonic": ["", -0.7609, -1.9194],
}
FREE_PARAMETERS = 13
TRUTH = {
    "coef": [0.5],
    "baseline.decay": [2.2, 2.2],
    "baseline.level": [0.5, 0.5],
    "baseline.slope": [4.5, 4.5],
    "frailty.shape": 0.5,
}
# The estimate and standard error from their one data set, with 85 draws.
SIMULATED = {
    "compound_poisson": {
        "coef[x]": "0.55 (0.15)",
        "baseline.decay[1]": "2.23 (0.42)",
        "baseline.decay[2]": "2.20 (0.33)",
        "baseline.level[1]": "0.46 (0.25)",
        "baseline.level[2]": "0.48 (0.23)",
        "baseline.slope[1]": "4.45 (0.29)",
        "baseline.slope[2]": "4.53 (0.20)",
        "frailty.rho": "4.71 (0.27)",
        "frailty.shape": "0.48 (0.21)",
    },
    "compound_negative_binomial": {
        "coef[x]": "0.49 (0.08)",
        "baseline.decay[1]": "2.22 (0.49)",
        "baseline.decay[2]": "2.19 (0.37)",
        "baseline.level[1]": "0.52 (0.20)",
        "baseline.level[2]": "0.50 (0.21)",
        "baseline.slope[1]": "4.45 (0.27)",
        "baseline.slope[2]": "4.51 (0.26)",
        "frailty.p": "0.48 (0.01)",
        "frailty.shape": "0.76 (0.15)",
    },
}


def likelihood(options) -> None:
    from_aic = [FREE_PARAMETERS - aic / 2 for aic in PRINTED["AIC"][1:]]
    show_likelihoods("idb", "idb", MEANS, from_aic)


def estimates(options) -> None:
    runs = {frailty: fit_model(options, "idb", frailty) for frailty in MEANS}
    show_estimates("idb", runs, MEANS)
    days, rows = [1, 30, 100, 300], []
    for frailty, run in runs.items():
        ratios = run.fit.cross_ratio(days)["mean"][: len(days)]
        at_days = {f"day {day}": f"{ratio:.2f}" for day, ratio in zip(days, ratios, strict=True)}
        rows.append({"frailty": SHORT[frailty]} | at_days)
    show("idb-cross-ratio", "Mean cross ratio, which the paper calls decreasing", rows)


def comparison(options) -> None:
    runs = {frailty: fit_model(options, "idb", frailty) for frailty in ("none", *MEANS)}
    show_scores("idb", runs, scores(runs), PRINTED)
    for other, frailty in combinations(runs, 2):
        save(f"idb-cpo-{frailty}-{other}", runs[frailty].fit.plot.cpo(runs[other].fit))


def simulation(options) -> None:
    """The paper gives neither the covariate's normal law nor the rate of censoring."""
    study = {
        "replicates": options.replicates,
        "seed": options.seed,
        "common": {
            "clusters": 50,
            "covariates": {"member": [1, 2]},
            "strata": "member",
            "cluster_covariates": {"x": "Normal(0, 1)"},
            "baseline": "idb",
            "censoring": "Exponential(0.2)",
            "params": TRUTH,
        },
        "scenarios": {
            frailty: {"frailty": frailty, "params": params}
            for frailty, params in zip(MEANS, [{"frailty.rho": 5}, {"frailty.p": 0.5}], strict=True)
        },
    }
    folder = OUTPUT / f"idb-study-{options.seed}"
    if options.fresh and folder.exists():
        shutil.rmtree(folder)
    result, rows = jf.sweep(study, out=folder), []
    for frailty, printed in SIMULATED.items():
        for parameter, value in printed.items():
            found = result.replicates.query("scenario == @frailty and parameter == @parameter")
            covered = (found["low"] <= found["truth"]) & (found["truth"] <= found["high"])
            rows.append(
                {
                    "frailty": SHORT[frailty],
                    "parameter": parameter,
                    "truth": found["truth"].iloc[0],
                    "mean": with_error((found["mean"].mean(), found["mean"].sem()), 2),
                    "median sd": f"{found['sd'].median():.2f}",
                    "covered": f"{covered.sum()}/{len(found)}",
                    "printed": value,
                }
            )
    show("idb-simulation", "Posterior means and sds over replicates of 50 pairs", rows)
    print(result.fits.groupby("scenario")["status"].value_counts().to_string())


SECTIONS = {
    "likelihood": likelihood,
    "estimates": estimates,
    "comparison": comparison,
    "simulation": simulation,
}

if __name__ == "__main__":
    parser = command_line(__doc__, SECTIONS, draws=1000)
    parser.add_argument("--replicates", type=int, default=200)
    run_sections(SECTIONS, parser.parse_args())
