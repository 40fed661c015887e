"""Song and Kuo: dynamic frailty and change points for recurrent events.

Their 59 rats are not public. --rats PATH fits their Tables 1 and 2 to a file of them, and
--gail PATH checks the sampler on Gail, Santner and Brown's 48 rats, failing if it disagrees.
Both files have a row for each rat and week: rat, trt, start, stop, tumours.
"""

import sys

import numpy as np
import numpyro.distributions as dist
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

import jfrail as jf

WEEKLY = "Counts(start, stop, tumours) ~ trt + cluster(rat)"
KNOTS = {
    0: [],
    2: [5, 20],
    4: [5, 10, 15, 20],
    6: [5, 8, 12, 16, 20, 24],
    8: [5, 7, 9, 12, 15, 18, 21, 24],
}
# (model, change points or None for a random number, frailty knots): mean, sd and LPML.
TABLE_1 = {
    ("I", 2, 0): (-1.19, 0.24, -577),
    ("I", 4, 0): (-1.19, 0.24, -579),
    ("I", 6, 0): (-1.18, 0.24, -579),
    ("I", 8, 0): (-1.19, 0.24, -581),
    ("II", 2, 2): (-1.09, 0.30, -574),
    ("II", 4, 4): (-1.11, 0.32, -577),
    ("II", 6, 6): (-1.12, 0.34, -579),
    ("II", 8, 8): (-1.12, 0.37, -586),
    ("III", None, 0): (-1.10, 0.24, -572),
    ("IV", None, 2): (-1.06, 0.32, -571),
    ("IV", None, 4): (-1.07, 0.35, -569),
    ("IV", None, 6): (-1.04, 0.38, -574),
    ("IV", None, 8): (-1.02, 0.40, -580),
}
FOUR_MODELS = [("I", 4, 0), ("II", 4, 4), ("III", None, 0), ("IV", None, 4)]
# (ν1, ν2, ξ): mean, sd and LPML.
TABLE_2 = {
    (1, 2, 5): (-1.07, 0.35, -569),
    (0.5, 2, 5): (-1.04, 0.36, -569),
    (2, 2, 5): (-1.12, 0.35, -570),
    (1, 1, 5): (-1.03, 0.46, -587),
    (1, 5, 5): (-1.10, 0.26, -569),
    (1, 2, 9): (-1.08, 0.35, -569),
    (1, 2, 12): (-1.11, 0.35, -569),
}
# From separate programs: I and III exactly, and II by simulation.
GAIL = {
    ("I", 2, ()): {"β": -0.8446, "sd of β": 0.2556, "LPML": -519.788},
    ("II", 2, (6, 12)): {"β": -0.821, "sd of β": 0.285, "LPML": -522.38},
    ("III", None, ()): {"β": -0.8446, "sd of β": 0.2556, "LPML": -519.969, "E[count]": 2.0867}
    | {
        f"P(count = {count})": share
        for count, share in enumerate([0.1733, 0.2356, 0.2347, 0.1733, 0.1015, 0.0497, 0.0208])
    },
}
LARGEST_Z = 3.5


def fit_model(options, data, count, knots, hyper=(1, 2, 5), formula=WEEKLY) -> Run:
    nu_1, nu_2, xi = map(float, hyper)
    weeks = list(range(1, int(np.ceil(data["stop"].max()))))
    log_of = dist.transforms.ExpTransform().inv
    return Run(
        options,
        f"song-kuo {count} {knots} {hyper}",
        formula,
        data,
        frailty=jf.frailty.Dynamic(list(knots)) if knots else "gamma",
        baseline=jf.baseline.ChangePoint(max_count=min(len(weeks), 25), grid=weeks),
        priors={
            "coef": dist.TransformedDistribution(dist.Gamma(0.01, 0.01), log_of),
            "baseline.first": dist.Gamma(nu_1, nu_1),
            "baseline.step": dist.Gamma(nu_1, nu_1),
            "baseline.count": dist.Poisson(xi) if count is None else count,
            "frailty.variance": 1 / nu_2,
        },
    )


def results(run: Run, printed=None) -> dict:
    row = {
        "β": posterior(run.draws["coef"][..., 0]),
        "E[count]": with_error(mean_and_error(run.draws["baseline.count"]), 2),
        "LPML": with_error(log_harmonic_mean(run.log_likelihood), 2),
    } | run.health
    return row | ({"printed": "{:.2f} ({:.2f}) {}".format(*printed)} if printed else {})


def gail(options) -> None:
    if not options.gail:
        print("\nThe check on Gail's rats is skipped: it needs --gail PATH.")
        return
    data, rows = pd.read_csv(options.gail), []
    for (model, count, knots), expected in GAIL.items():
        run = fit_model(options, data, count, knots)
        beta, counts = run.draws["coef"][..., 0], run.draws["baseline.count"]
        variance, error = mean_and_error((beta - beta.mean()) ** 2)
        found = {
            "β": mean_and_error(beta),
            "sd of β": (np.sqrt(variance), error / (2 * np.sqrt(variance))),
            "LPML": (run.fit.loo()["log_cpo"].sum(), log_harmonic_mean(run.log_likelihood)[1]),
            "E[count]": mean_and_error(counts),
        } | {f"P(count = {k})": mean_and_error(counts == k) for k in range(7)}
        # Model II's value is itself simulated; its error is taken to equal ours.
        widening = np.sqrt(2) if knots else 1
        for quantity, value in expected.items():
            mean, error = found[quantity]
            rows.append(
                {"model": model, "quantity": quantity, "jfrail": with_error((mean, error), 4)}
                | {"independent": value, "z": round((mean - value) / (error * widening), 2)}
            )
    show("song-kuo-gail", "Gail's 48 rats, against independent values", rows)
    if not all(abs(row["z"]) <= LARGEST_Z for row in rows):
        sys.exit(f"Disagreement: a z score is beyond ±{LARGEST_Z}.")


def cgd(options) -> None:
    days = jf.datasets.load("cgd")
    data = days.assign(
        start=days["tstart"] / 7, stop=days["tstop"] / 7, trt=(days["treat"] != "placebo") * 1
    )
    formula, rows = "Surv(start, stop, status) ~ trt + cluster(id)", []
    for model, count, knots in [
        ("I", 2, []),
        ("II", 2, [20, 40]),
        ("III", None, []),
        ("IV", None, [20, 40]),
    ]:
        rows.append(
            {"model": model} | results(fit_model(options, data, count, knots, formula=formula))
        )
    show("song-kuo-cgd", "cgd, in weeks: not the paper's data", rows)


def rats(options) -> tuple[str, pd.DataFrame]:
    """Their file if there is one, or else a draw from their best model with a made-up baseline."""
    if options.rats:
        return "real", pd.read_csv(options.rats)
    data = jf.simulate(
        {"coef": [-1.07], "baseline.hazard": [0.02, 0.15, 0.3, 0.7], "frailty.variance": 0.5},
        clusters=59,
        size=1,
        cluster_covariates={"trt": [0] * 29 + [1] * 30},
        frailty=jf.frailty.Dynamic(KNOTS[4]),
        baseline=jf.baseline.Piecewise(knots=[5, 12, 25]),
        outcome="counts",
        visits=list(range(1, 27)),
        seed=0,
    )
    return "simulated", data.rename(columns={"id": "rat", "count": "tumours"})


def models(options) -> None:
    source, data = rats(options)
    rows = []
    for model, count, m in TABLE_1 if options.rats else FOUR_MODELS:
        run = fit_model(options, data, count, KNOTS[m])
        label = {"model": model, "k": count or "random", "m": m}
        rows.append(label | results(run, TABLE_1[model, count, m]))
    show(f"song-kuo-{source}", f"Table 1 on {source} rats; printed values are for real ones", rows)
    best = fit_model(options, data, None, KNOTS[4]).fit
    for plot in ("events", "count", "hazard", "counts"):
        save(f"song-kuo-{source}-{plot}", getattr(best.plot, plot)())


def sensitivity(options) -> None:
    source, data = rats(options)
    rows = [
        {"ν1, ν2, ξ": ", ".join(map(str, hyper))}
        | results(fit_model(options, data, None, KNOTS[4], hyper), printed)
        for hyper, printed in TABLE_2.items()
    ]
    show(f"song-kuo-{source}-sensitivity", f"Table 2 on {source} rats", rows)


SECTIONS = {"gail": gail, "cgd": cgd, "models": models, "sensitivity": sensitivity}

if __name__ == "__main__":
    parser = command_line(__doc__, SECTIONS, draws=1000)
    parser.add_argument("--gail", metavar="PATH")
    parser.add_argument("--rats", metavar="PATH")
    run_sections(SECTIONS, parser.parse_args())
