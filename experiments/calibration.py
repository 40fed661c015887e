"""Simulation-based calibration of every family, link, kind of observation and normal effect.

    python experiments/calibration.py [--cases gamma entry] [--replicates 200] [--out FOLDER]

The case `effects` stands for all those with normal effects, `outcomes` for those with several
outcomes or with Gaps, and `frailties` for all the rest.
With --out, a run that was stopped goes on from where it was. The exit status is 1 if a replicate
failed, or if any quantity of any case is not uniform at the 1% level after Holm's adjustment
over all of them.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jfrail as jf
from jfrail.study.calibration import LEVEL
from jfrail.study.uniformity import holm

END = 3.0
RATE, SHAPE, VARIANCE = "LogNormal(-0.3, 0.4)", "LogNormal(0.1, 0.25)", "Gamma(4, 6)"
WALK = {"first": RATE, "step": "LogNormal(0, 0.5)"}
LOG_T = {"sigma": "Gamma(8, 12)", "df": "Gamma(8, 1)"}
FRAILTY_PRIORS: dict[str, dict[str, Any]] = {
    "none": {},
    "gamma": {"variance": VARIANCE},
    "inverse_gaussian": {"variance": VARIANCE},
    "positive_stable": {"alpha": "Beta(8, 3)"},
    "pvf": {"variance": VARIANCE, "power": "Uniform(-1, 0.7)"},
    "compound_poisson": {"rho": "LogNormal(1, 0.4)", "shape": "LogNormal(0.5, 0.4)"},
    "compound_negative_binomial": {"p": "Beta(4, 12)", "shape": "LogNormal(0.5, 0.4)"},
    "lognormal": {"sigma": "Gamma(8, 10)"},
    "log_t": LOG_T,
    "log_skew_t": LOG_T | {"skew": "Normal(0, 0.7)"},
    "dynamic": {"variance": "Gamma(6, 15)"},
}
BASELINE_PRIORS: dict[str, dict[str, Any]] = {
    "exponential": {"rate": RATE},
    "weibull": {"rate": RATE, "shape": SHAPE},
    "gompertz": {"rate": RATE, "growth": "Normal(0, 0.4)"},
    "loglogistic": {"scale": "LogNormal(0, 0.4)", "shape": "LogNormal(0.5, 0.25)"},
    "lognormal": {"mu": "Normal(0, 0.4)", "sigma": SHAPE},
    "generalized_exponential": {"rate": RATE, "shape": SHAPE},
    "idb": {"slope": "LogNormal(-1.2, 0.4)", "level": RATE, "decay": "LogNormal(0, 0.5)"},
    "piecewise": WALK,
    "spline": WALK | {"first": "LogNormal(-1.5, 0.4)"},
    "changepoint": WALK | {"count": "Poisson(2)"},
}
# Every family is run, so one that is added without priors here is an error, not a gap.
CASES: dict[str, dict[str, Any]] = {
    **{name: {"frailty": name} for name in jf.frailty.FAMILIES},
    **{f"{name}_baseline": {"baseline": name} for name in jf.baseline.FAMILIES},
    **{name: {"frailty": name, "clusters": 16} for name in ("lognormal", "log_t", "log_skew_t")},
    "piecewise_baseline": {"baseline": jf.baseline.Piecewise([0.5, 1.5])},
    "spline_baseline": {"baseline": jf.baseline.Spline([1.0], (0, END))},
    "changepoint_baseline": {"baseline": jf.baseline.ChangePoint(3), "clusters": 16},
    "continuous_changepoint": {
        "baseline": jf.baseline.ChangePoint(3, None, "even"),
        "clusters": 16,
    },
    # Few rows, because each padded number of events compiles these likelihoods again.
    "box_cox": {"link": jf.BoxCox(0.5), "clusters": 8, "coef": "Normal(0, 0.3)"},
    "additive": {"link": "additive", "clusters": 8, "coef": "Normal(0, 0.2)"},
    "entry": {"baseline": "weibull", "entry": "Uniform(0, 1.5)"},
    "interval": {"baseline": "weibull", "outcome": "interval", "clusters": 8, "size": 3},
    "counts": {"outcome": "counts", "clusters": 16},
    "dynamic": {"frailty": jf.frailty.Dynamic([0.4, 1.0]), "clusters": 16, "size": 4},
}
del CASES["exponential_baseline"]  # The same as "gamma".


def model_of(
    frailty: Any = "gamma",
    baseline: Any = "exponential",
    link: Any = "log",
    coef: str = "Normal(0, 0.5)",
    clusters: int = 32,
    size: int = 2,
    entry: str | None = None,
    outcome: str = "single",
) -> jf.Model:
    """Only the rows of these data matter: calibration replaces their outcomes."""
    data = jf.simulate(
        {"coef": [0.0], "baseline.rate": 0.7},
        clusters=clusters,
        size=size,
        covariates={"x": [0, 1]},
        frailty="none",
        baseline="exponential",
        entry=entry,
        outcome=outcome,
        censoring=END,
    )
    priors = {"coef": coef}
    for role, part, known in (
        ("frailty", frailty, FRAILTY_PRIORS),
        ("baseline", baseline, BASELINE_PRIORS),
    ):
        priors |= {f"{role}.{k}": v for k, v in known[getattr(part, "name", part)].items()}
    formula = data.attrs["formula"]
    return jf.Model(formula, data, frailty=frailty, baseline=baseline, link=link, priors=priors)


SD = "Gamma(3, 5)"
GRID = [(r, r + 1) for r in range(1, 13) if r % 4] + [(r, r + 4) for r in range(1, 9)]
# Twelve families, each of two parents and their two children.
FAMILIES = pd.DataFrame(
    [(k + 1, *((k - k % 4 + 1, k - k % 4 + 2) if k % 4 > 1 else (0, 0))) for k in range(48)],
    columns=["id", "father", "mother"],
)
_CENTRES = np.arange(1, 13)
DECAYING = pd.DataFrame(0.7 ** np.abs(_CENTRES[:, None] - _CENTRES), _CENTRES, _CENTRES)
EFFECT_CASES: dict[str, dict[str, Any]] = {
    "nested": {"terms": "(1 | centre/id)"},
    "crossed": {"terms": "(1 | centre) + (1 | rater)"},
    "correlated_slope": {"terms": "(1 + x | centre)"},
    "independent_slope": {"terms": "(1 + x || centre)"},
    "gamma_in_centres": {"terms": "(1 | centre) + cluster(id)"},
    "icar": {"effects": {"centre": jf.effects.Spatial(GRID, kind="icar")}},
    "bym2": {"effects": {"centre": jf.effects.Spatial(GRID)}},
    "pedigree": {"terms": "(1 | id)", "effects": {"id": jf.effects.Pedigree(FAMILIES)}},
    "correlated": {"effects": {"centre": jf.effects.Correlated(DECAYING)}},
    "effects_changepoint": {
        "effects": {"centre": "normal"},
        "baseline": jf.baseline.ChangePoint(3),
    },
    "effects_entry": {"terms": "(1 | centre) + cluster(id) + entry(entry)", "baseline": "weibull"},
}


def effects_model_of(
    terms: str = "(1 | centre)", effects: Any = None, baseline: Any = "exponential"
) -> jf.Model:
    """48 pairs in 12 centres of unequal size, and 6 raters who cross both."""
    rng, pair = np.random.default_rng(0), np.arange(96) // 2
    centre = np.repeat(_CENTRES, [2, 3, 4, 7] * 3)[pair]
    data = pd.DataFrame({"id": pair + 1, "centre": centre, "x": np.arange(96) % 2})
    data["rater"], data["entry"] = rng.permutation(96) % 6, rng.uniform(0, 1.5, 96)
    time = data["entry"] * ("entry" in terms) + rng.exponential(1 / 0.7, 96)
    data["time"], data["status"] = time.clip(upper=END), time < END
    formula = f"Surv(time, status) ~ x + {terms}"

    known = {"coef": "Normal(0, 0.5)", "variance": VARIANCE, "sd": SD}
    known |= {"correlation": "LKJ(2)", "spatial_share": "Beta(2, 2)"}
    names = jf.Model(formula, data, effects=effects).priors
    priors = {x: known[x.split(".")[-1]] for x in names if not x.startswith("baseline.")}
    own = BASELINE_PRIORS[getattr(baseline, "name", baseline)]
    priors |= {f"baseline.{name}": prior for name, prior in own.items()}
    return jf.Model(formula, data, baseline=baseline, priors=priors, effects=effects)


ILLNESS_DEATH = {"illness": ("well", "ill"), "death": ("well", "dead"), "after": ("ill", "dead")}
OUTCOME_CASES: dict[str, dict[str, Any]] = {
    "terminal": {
        "outcome": {"recurrence": "recurrent", "death": "single"},
        "terminal": "death",
        "clusters": 24,
    },
    "competing": {
        "outcome": {"first": "single", "second": "single"},
        "terminal": ["first", "second"],
        "clusters": 16,
        "size": 4,
    },
    "illness_death": {"transitions": ILLNESS_DEATH, "clusters": 48},
    "illness_death_gaps": {"transitions": ILLNESS_DEATH, "outcome": "gaps", "clusters": 48},
    "gaps": {"outcome": "gaps", "clusters": 16},
}
GROUPS = {"frailties": list(CASES), "effects": list(EFFECT_CASES), "outcomes": list(OUTCOME_CASES)}


def outcomes_model_of(
    clusters: int, size: int = 1, outcome: Any = "single", **roles: Any
) -> jf.Model:
    """Weibull baselines, under which the clock matters. Terminal outcomes' loadings are free."""
    names = list(outcome if isinstance(outcome, dict) else roles.get("transitions", []))
    prefixes = [f"{name}." for name in names] or [""]
    free = [f"{name}.loading" for name in names[1:] if "terminal" in roles]
    own = {"coef": [0.0], "baseline.rate": 0.7, "baseline.shape": 1.0}
    data = jf.simulate(
        {prefix + name: value for prefix in prefixes for name, value in own.items()},
        clusters=clusters,
        size=size,
        covariates={"x": [0, 1]},
        frailty="none",
        outcome=outcome,
        censoring=END,
        **roles,
    )
    own = {"coef": "Normal(0, 0.5)", "baseline.rate": RATE, "baseline.shape": SHAPE}
    priors = {prefix + name: prior for prefix in prefixes for name, prior in own.items()}
    priors |= dict.fromkeys(free, "Normal(0.5, 0.7)") | {"frailty.variance": VARIANCE}
    if isinstance(data, dict):
        formula = {name: table.attrs["formula"] for name, table in data.items()}
    else:
        formula = data.attrs["formula"]
    subject = "subject" if size > 1 else None
    return jf.Model(formula, data, priors=priors, subject=subject, **roles)


def case_model(name: str) -> jf.Model:
    if name in OUTCOME_CASES:
        return outcomes_model_of(**OUTCOME_CASES[name])
    return model_of(**CASES[name]) if name in CASES else effects_model_of(**EFFECT_CASES[name])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    every = [*CASES, *EFFECT_CASES, *OUTCOME_CASES]
    parser.add_argument(
        "--cases", nargs="+", choices=[*every, *GROUPS], default=every, metavar="CASE"
    )
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jf.ConvergenceWarning)  # The table counts them.

    tests, rows = {}, {}
    for name in dict.fromkeys(x for case in options.cases for x in GROUPS.get(case, [case])):
        began = time.perf_counter()
        result = jf.calibrate(
            case_model(name),
            options.replicates,
            # Cases that shared their random numbers would share their accidents too.
            options.seed * len(every) + every.index(name),
            censoring=END,
            out=options.out and options.out / name,
            workers=options.workers,
        )
        tests[name], status = result.summary(), result.fits["status"]
        rows[name] = {
            "quantities": len(tests[name]),
            "failed": (status == "failed").sum(),
            "not_converged": (status == "not_converged").sum(),
            "seconds": round(time.perf_counter() - began),
            "worst": tests[name]["p_value"].idxmin(),
            "p_value": tests[name]["p_value"].min(),
        }
        print(f"{name} ({rows[name]['seconds']} s). {result}\n", file=sys.stderr, flush=True)

    p_values = pd.concat(tests)["p_value"]
    table = pd.DataFrame.from_dict(rows, "index")
    adjusted = pd.Series(holm(p_values.to_numpy()), p_values.index)
    table["p_adjusted"] = adjusted.groupby(level=0).min()
    print(table.to_string(float_format="{:.3g}".format))
    passed = adjusted.min() >= LEVEL and not table["failed"].any()
    print(f"\n{len(p_values)} quantities: {'calibrated' if passed else 'NOT calibrated'}")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
