"""Whether the draws can be trusted, in figures and in words."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from jfrail.core.errors import some
from jfrail.core.labels import short_name
from jfrail.core.parts import Params
from jfrail.density.bound import Bound
from jfrail.posterior.draws import Posterior
from jfrail.posterior.prior_warnings import prior_warnings
from jfrail.posterior.summary import out_of_range, reported
from jfrail.sampling import mixing

_MOST_R_HAT = 1.01
_LEAST_ESS = 400
_MOST_ROUNDING = 0.02
# Chains whose means lie this many of their own standard deviations apart hardly overlap.
_MOST_SEPARATION = 3.0


@dataclass(frozen=True, eq=False)
class Diagnostics(Mapping[str, Any]):
    """How the run went. Read an item as an attribute or by key."""

    sampler: str
    step_size: float
    warmup: int
    """Iterations of each chain before its kept draws."""
    divergences: int
    gradient_evaluations: int
    """Of all chains, with the search for the mode and warm-up. A Gaussian proposal is one."""
    compile_seconds: float
    sample_seconds: float
    """The search for the mode, warm-up and sampling."""
    acceptance: dict[str, float]
    """The rate for each kind of move."""
    rounding_error: float | None
    """With precision="float32", the measured spread of its error in the log density."""
    geweke: pd.DataFrame
    """A z score for each parameter and chain: its first tenth against its last half."""
    warnings: tuple[str, ...]

    def __iter__(self) -> Iterator[str]:
        return (field.name for field in fields(self))

    def __len__(self) -> int:
        return len(fields(self))

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]


def convergence_problems(posterior: Posterior, table: pd.DataFrame) -> list[str]:
    """Each reason not to trust the draws, with what to do. `table` is the summary."""
    problems = []
    divergent, options = posterior.statistics["divergent"], posterior.options
    if divergent.any():
        problems.append(
            f"{divergent.sum()} of {divergent.size} transitions diverged, so part of the posterior "
            "was missed and the estimates may be biased. Try sampler='nuts' with "
            "target_accept=0.999, a tighter prior on any parameter that the data say little "
            "about, or a simpler frailty or baseline."
        )
    for own in posterior.model.parameters.unknowns:
        problems += own.problems(posterior.report.get("acceptance", {}))
    table = table.dropna(subset="mean")
    columns = reported(posterior)
    values = np.array([columns[label] for label in table.index], float)
    values = values.reshape(len(table), *divergent.shape)
    with np.errstate(all="ignore"):
        apart = mixing.separation(values) > _MOST_SEPARATION
    if options.draws >= 50 and apart.any():
        problems.append(
            f"The chains are in different modes: they disagree on {some(table.index[apart])}, and "
            "the summary mixes them in arbitrary shares. Look at the traces, then rule out the "
            "implausible mode with a prior, or simplify the model."
        )
    # R-hat is undefined where nothing moved, which only a count may rightly do.
    frozen = table["r_hat"].isna() & ~table.index.map(short_name).str.startswith("baseline.count")
    high = table["r_hat"].mask(frozen, np.inf).loc[lambda r_hat: r_hat > _MOST_R_HAT]
    if len(high):
        problems.append(
            f"R-hat is up to {high.max():.3f}, above {_MOST_R_HAT}, for {some(high.index)}: the "
            "chains have not converged. Run more draws and a longer warmup; if it stays high, "
            "tighten the priors or simplify the model."
        )
    low = table[["ess_bulk", "ess_tail"]].min(axis=1).loc[lambda ess: ess < _LEAST_ESS]
    if len(low):
        wanted = int(np.ceil(1.5 * options.draws * _LEAST_ESS / low.min() / 100) * 100)
        problems.append(
            f"The effective sample size (ESS) is as low as {low.min():.0f}, under {_LEAST_ESS}, "
            f"for {some(low.index)}: means and intervals are imprecise. Run more draws, such as "
            f"draws={wanted}."
        )
    return problems


def out_of_range_text(labels: list[str]) -> str:
    return (
        f"{some(labels)} describes the hazard at covariates 0, which is too far from "
        "the data to hold in a floating-point number, and is left blank. Coefficients and "
        "predictions are unaffected. To see it, subtract a typical value from any covariate "
        "that is far from 0."
    )


def cut_off_text(bound: Bound, draws: Params, float64: bool = True) -> str:
    """A warning if the baseline nears the end of the floats even at the covariates' centre."""
    most = 280 if float64 else 33
    for key, values in draws.items():
        if not ((declared := bound.parameter_map.declared(key)) and declared.multiplier):
            continue
        if not values.size or 10.0**-most < values.min() <= values.max() < 10.0**most:
            continue
        digits = np.abs(np.log10(values.clip(min=1e-320)))
        # A vague prior sends some draws as far, but not all of them.
        if np.any((np.mean(digits > most, axis=0) > 0.01) & (digits.min(axis=0) > most / 10)):
            first = min(own.outcome.start.min() for own in bound.design.outcomes.values())
            shift = f"If the clock's origin is arbitrary, subtract {first:.12g} from every time."
            return (
                f"{key} refers to a time far from the data, and has reached the limit of a "
                "floating-point number. That cuts off steeper hazards, so the fit is not to be "
                f"trusted. {shift + ' If not, use' if first else 'Use'} the Weibull baseline, with "
                "time in a unit near the typical time of an event."
            )
    return ""


def cautions(posterior: Posterior, columns: dict[str, np.ndarray] | None = None) -> list[str]:
    """What is amiss with a fit, apart from its convergence. `columns` are its `reported` ones."""
    columns = columns or reported(posterior)
    found = [
        x for own in posterior.model.parameters.unknowns for x in own.cautions(posterior.pooled)
    ]
    if not (error := posterior.report.get("rounding_error", 0.0)) <= _MOST_ROUNDING:
        found.append(
            f"These data are too large or too finely timed for float32: rounding moves the log "
            f"density by about {error:.2g}, enough to distort the posterior. Use "
            "precision='float64'."
        )
    if cut_off := cut_off_text(posterior.model, posterior.pooled, posterior.options.float64):
        found.append(cut_off)
    elif lost := out_of_range(posterior.model, columns):
        found.append(out_of_range_text(lost))
    return found + prior_warnings(posterior, columns)


def diagnose(posterior: Posterior, warnings: list[str]) -> Diagnostics:
    columns, report = reported(posterior), posterior.report
    with np.errstate(all="ignore"):
        scores = mixing.geweke(np.stack(list(columns.values())).astype(float))
    return Diagnostics(
        sampler=report["sampler"],
        step_size=report["step_size"],
        warmup=report["warmup"],
        divergences=int(posterior.statistics["divergent"].sum()),
        gradient_evaluations=report["gradient_evaluations"],
        compile_seconds=report["compile_seconds"],
        sample_seconds=report["sample_seconds"],
        acceptance=report["acceptance"],
        rounding_error=report.get("rounding_error"),
        geweke=pd.DataFrame(scores, index=list(columns)).rename_axis(columns="chain"),
        warnings=tuple(warnings),
    )
