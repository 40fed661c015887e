"""Every option, in the groups that commands share. Each is named as the library's argument is."""

from argparse import BooleanOptionalAction
from typing import Any

from jfrail.cli.values import assignment, listed, name_or_number, numbers, text

OptionGroup = dict[str, dict[str, Any]]


def _value(metavar: str, help: str, type: Any = text) -> dict[str, Any]:
    return {"metavar": metavar, "help": help, "type": type}


def _path(metavar: str, help: str) -> dict[str, Any]:
    return _value(metavar, help, str)


def _switch(help: str) -> dict[str, Any]:
    return {"action": "store_true", "default": None, "help": help}


def _either(help: str) -> dict[str, Any]:
    return {"action": BooleanOptionalAction, "help": help}


def _repeated(metavar: str, help: str) -> dict[str, Any]:
    return _value(metavar, help) | {"action": "append"}


def _pairs(metavar: str, help: str) -> dict[str, Any]:
    return _value(metavar, f"{help}; may be repeated", assignment) | {"action": "append"}


def output(metavar: str, help: str, required: bool = False) -> OptionGroup:
    return {
        "out": _path(metavar, help) | {"required": required},
        "overwrite": _switch("replace a file that exists"),
    }


FILE = {
    "encoding": _value("NAME", "such as cp1250"),
    "delimiter": _value("CHAR", "one character, tab or space"),
    "decimal": _value("MARK", "a point or a comma"),
    "sheet": _value("NAME", "a worksheet or R data frame, by name or by number from 1"),
    "header_row": _value("N", "the line of column names, counted from 1", int),
}
MODEL = {
    "formula": _repeated(
        "F",
        "such as 'Surv(time, status) ~ age + cluster(id)'; or NAME=F for each of several outcomes",
    ),
    "frailty": _value("NAME", "gamma (default), none, lognormal, 'dynamic(knots=[6, 12])', ..."),
    "baseline": _repeated(
        "NAME",
        "weibull (default), changepoint, 'piecewise(knots=3)', ...; OUTCOME=NAME sets one",
    ),
    "link": _repeated(
        "NAME",
        "log (default), additive or 'box_cox(0.5, constraint=truncate)'; OUTCOME=NAME sets one",
    ),
    "box_cox": _value("POWER", "short for --link 'box_cox(POWER)'", float),
    "prior": _pairs("NAME=TEXT", "such as 'coef[age]=Normal(0, 1)'; a number fixes the parameter"),
    "effects": _pairs(
        "GROUP=TEXT",
        "normal effects for (1 | GROUP): normal, 'spatial(edges.csv)', 'pedigree(family.csv)' or "
        "'correlated(matrix.csv)'",
    ),
    "missing": _value("RULE", "raise (default), or drop incomplete rows"),
    "terminal": _repeated("NAME", "an outcome that ends the others; may be repeated"),
    "transition": _pairs("NAME=FROM,TO", "the two states that an outcome joins"),
    "outcome_data": _pairs("NAME=FILE", "an outcome's own table, in place of the common one"),
    "outcome_column": _value("COLUMN", "each outcome takes the rows that hold its name here"),
    "subject": _value("COLUMN", "the subjects of start-stop rows, where a cluster holds several"),
}
SEED = {"seed": _value("N", "of the random numbers (default 0)", int)}
PROGRESS = {"progress": _either("by default shown on a terminal")}
SAMPLING = {
    "chains": _value("N", "default 4", int),
    "draws": _value("N", "of each chain (default 1000)", int),
    "warmup": _value("N", "by default chosen as the run goes", int),
    **SEED,
    "sampler": _value("NAME", "auto (default), hmc or nuts"),
    "chain_method": _value("NAME", "auto (default), threads, vmap or devices"),
    "target_accept": _value("P", "raise it against divergences", float),
    "precision": _value("NAME", "float64 (default) or float32"),
    **PROGRESS,
}
ESTIMATE = {
    "checkpoint": _path("FILE", "keep the run here, and go on from it if it was stopped"),
    "mle": _switch("maximum likelihood, in place of sampling"),
    "map": _switch("the posterior mode, in place of sampling"),
}
CSV = {"csv": _switch("print CSV, with every digit")}
TABLE = CSV | output("FILE.csv", "write the table as CSV")
REFIT = {"refit": _switch("sample again without each cluster whose estimate is unreliable")}
UNIT = {"unit": _value("GROUP", "leave out this group's levels whole, and predict them as new")}

_LEVEL = {"level": _value("P", "of the intervals (default 0.95)", float)}
_FRAILTY = {
    "frailty": _value(
        "W", "marginal, cluster, a fixed value, or the groups to condition on: A,B", name_or_number
    )
}
_PAST = {
    "given": _value("T", "a time up to which there was no event", float),
    "history": _path("FILE", "each subject's rows so far, or NAME=FILE for each outcome")
    | {"action": "append"},
}
_OUTCOME = {"outcome": _value("NAME", "which of several outcomes")}
_QUESTION = {
    **_OUTCOME,
    "newdata": _path("FILE", "rows of covariates"),
    "by": _value("COLUMN", "one answer for each of its values"),
    **_FRAILTY,
    **REFIT,
}
PICTURE_QUESTION = _QUESTION | {
    "coefficients": _value("A,B", "those that forest shows", listed),
    "parameters": _value("A,B", "those that trace and autocorrelation show", listed),
    "clusters": _value("A,B", "those that frailties, events and counts show", listed),
    "groups": _value("A,B", "those that effects shows", listed),
    "terms": _value("A,B", "those that effects shows, such as intercept", listed),
    "kind": _value("NAME", "of residuals: martingale (default) or cox_snell"),
    "against": _value("COLUMN", "what residuals are drawn against"),
    "other": _path("FIT", "a stored fit that cpo is compared with"),
    "others": _path("FIT", "stored fits that frailty-density adds") | {"nargs": "+"},
    **_PAST,
}
TABLE_QUESTION = _QUESTION | {
    **_LEVEL,
    **SEED,
    "unit": _value("NAME", "what loo leaves out: cluster (default), row or a group"),
    "times": _value("T,T", "for change-points, cross-ratio and joint-survival", numbers),
    "other_times": _value("T,T", "the second member's times in joint-survival", numbers),
    "breaks": _value("T,T", "where goodness-of-fit groups the events", numbers),
    "horizon": _value("T", "where predictive-loss cuts the times", float),
    "weight": _value("K", "of the misfit in predictive-loss", float),
    "levels": _value("P,P", "of the intervals in predictive-coverage", numbers),
}
PREDICTION = {
    "times": _value("T,T", "for quantiles, probabilities", numbers) | {"required": True},
    "set": _pairs("COLUMN=VALUE", "a covariate's value in every row"),
    "kind": _value(
        "NAME",
        "survival, hazard, cumulative_hazard, recurrences, restricted_mean, quantile, "
        "cumulative_incidence or state",
    ),
    **_OUTCOME,
    "state": _value("NAME", "the state that the subject is in at the time --given"),
    **_FRAILTY,
    **_LEVEL,
    **_PAST,
    "average": _switch("one answer for the population of the rows"),
}
CONTRAST = {
    "versus": _pairs("COLUMN=VALUE", "compare with the same rows at this value"),
    "reference": _path("FILE", "compare with these rows"),
    "scale": _value("NAME", "ratio (default) or difference"),
}
TRUTH = {
    "param": _pairs("NAME=VALUE", "such as baseline.rate=0.01, coef=0.1,-2 or 'coef[age]=0.1'"),
    "draw": _value("N", "use this draw of a stored fit, counted from 0 through the chains", int),
    **SEED,
}
DESIGN = {
    "clusters": _value("N", "how many clusters", int),
    "size": _value("N", "of a cluster: 2 (default), a list such as 2,3, or 'Poisson(4)'"),
    "covariate": _pairs("NAME=TEXT", "such as 'age=Normal(0, 1)', arm=a,b or stage=1:0.7,2:0.3"),
    "cluster_covariate": _pairs("NAME=TEXT", "one that is constant in a cluster"),
    "correlation": _value("A:B=R", "of a pair, and may be repeated; or R alone, for every pair")
    | {"action": "append"},
    "strata": _value("NAME", "the covariate that picks the baseline"),
    "entry": _value("TEXT", "the distribution of the times of delayed entry"),
    "outcome": _repeated(
        "KIND", "single (default), recurrent, gaps, counts or interval; or NAME=KIND for each"
    ),
}
SCENARIO = {
    "scenario": _value("NAME", "needed if the study has several"),
    "replicate": _value("N", "as in the sweep's tables, counted from 0 (the default)", int),
}
FRAILTIES = {"frailties": _switch("add the frailties that were drawn, as true_frailty")}
FOLLOW_UP = {
    "censoring": _value("T", "a time, a distribution such as 'Uniform(0, 9)', or both, by a comma"),
    "censoring_rate": _value("P", "add dropout, so that this share has no event", float),
    "recurrent": _either("whether a subject goes on after an event; by default the data decide"),
    "visits": _value("T,T", "the times at which intervals end, or their number", numbers),
    "max_events": _value("N", "stop with an error beyond this many", int),
}
SWEEP = {
    "workers": _value("N", "threads (default one a core)", int),
    "batch": _value("N", "replicates that run in step under vmap", int),
    "scheduler": _value("ADDRESS", "run on this Dask scheduler"),
    **PROGRESS,
}
SWEEP_SELECTION = {
    "scenario": _value("NAME", "keep this one; may be repeated") | {"action": "append"},
    "where": _pairs("FACTOR=A,B", "keep the scenarios at these levels of the grid"),
    "models": _value("A,B", "keep these", listed),
    "parameters": _value("A,B", "keep these", listed),
    "converged_only": _switch("leave out the fits that did not converge"),
    "interval": _value("NAME", "hpd (default), equal_tailed or wald"),
    **_LEVEL,
}
SWEEP_MEASURES = {
    "measures": _value("A,B", "such as bias,empirical_se,relative_error,coverage", listed),
    "reference": _value("MODEL", "give each other model's paired differences from this one"),
    "robust": _switch("errors of standard errors that do not assume normal estimates"),
}
SWEEP_OUTPUT = {
    "out": _path("FOLDER", "keep results here as they come; a second run does what is left"),
    "show": {
        "choices": ("summary", "differences", "wins", "fits", "replicates"),
        "help": "print this table",
    },
    **CSV,
    "plot": _path("FILE.png", "draw a picture; or .svg, .pdf"),
    "picture": {
        "choices": ("summary", "nested-loop", "zip"),
        "help": "which one (default summary)",
    },
    "zoom": _value("P", "the share of the intervals that a zip plot shows", float),
    "overwrite": _switch("replace a picture that exists"),
}
BENCHMARK: OptionGroup = {
    "rows": _value("N", "of the simulated data (default 20000)", int) | {"default": 20_000},
    "chains": _value("N", "that run in step (default 256)", int) | {"default": 256},
    "draws": _value("N", "of each of those chains (default 64)", int) | {"default": 64},
    "precision": {
        "choices": ("float64", "float32"),
        "default": "float64",
        "help": "default float64",
    },
}

TABLES = {
    "parameters": "summary",
    "draws": "draws",
    "diagnostics": "diagnostics",
    "geweke": "diagnostics",
    "evidence": "log_evidence",
    **{
        method.replace("_", "-"): method
        for method in (
            *("frailties", "effects", "dependence", "cross_ratio", "joint_survival"),
            *("change_points", "change_point_counts"),
            *("sensitivity", "criteria", "loo", "predictive_loss", "predictive_coverage"),
            *("residuals", "fitted_curves", "fitted_counts", "goodness_of_fit"),
        )
    },
}
"""What `summary --show` takes, and the member of a fit behind each."""
