"""Simulation-based calibration: a parameter drawn from the prior ranks uniformly in its fit."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jfrail.core.arrays import added
from jfrail.core.errors import ConvergenceWarning, ModelError, warn
from jfrail.density.bound import Bound
from jfrail.density.evaluate import drawn_from_prior
from jfrail.model.model import Model, bound_of
from jfrail.sampling.options import checked_seed
from jfrail.simulation.joint import JointSimulator
from jfrail.simulation.simulator import Centred, Simulator, TooManyEvents, simulator_of
from jfrail.study.fitting import Replicate, attempt, columns_at, fit_all, log_scores, recorded
from jfrail.study.folder import Record, edition_in
from jfrail.study.levels import structures_of
from jfrail.study.stack import with_spare_room
from jfrail.study.uniformity import holm, uniformity_p_value
from jfrail.study.workers import Execution, bounded, checked_replicates, records_of, stream

LEVEL = 0.01
_MOST_REDRAWS = 200
_FIGURES = ["status", "redraws", "events", "ess_bulk", "r_hat", "divergences", "draws", "message"]
_Drawn = tuple[Bound, Centred, int]
"""The model of a new data set, the parameters behind it, and how often both were drawn again."""


class Calibration:
    """`ranks` has a row for each replicate that was fitted, and `fits` one for every replicate."""

    def __init__(self, records: Iterable[Record], draws: int) -> None:
        table = pd.DataFrame(records, columns=["replicate", *_FIGURES, "ranks"])
        table = table.set_index("replicate").sort_index()
        ranks = table.pop("ranks").dropna()
        self.fits, self.ranks = table, pd.DataFrame(ranks.tolist(), ranks.index)
        self.draws = draws

    def summary(self) -> pd.DataFrame:
        """For each quantity, the test of uniform ranks and its p-value after Holm's adjustment.

        `shift` is the mean rank and `spread` the mean squared distance from the middle, each in
        standard errors from what is expected. A shift above 0 means estimates that are too low,
        and a spread above 0 intervals that are too narrow.
        """
        ranks, possible = self.ranks.to_numpy(int), np.arange(self.draws + 1)

        def score(values: np.ndarray) -> np.ndarray:
            return ((values - values.mean()) / values.std())[ranks].sum(axis=0) / len(ranks) ** 0.5

        p_values = np.array([uniformity_p_value(column, self.draws) for column in ranks.T])
        columns = {
            "shift": score(possible),
            "spread": score((possible - self.draws / 2) ** 2),
            "p_value": p_values,
            "p_adjusted": holm(p_values),
        }
        return pd.DataFrame(columns, self.ranks.columns.rename("quantity"))

    @property
    def passed(self) -> bool:
        """Whether no replicate failed and no adjusted p-value is below 0.01."""
        is_whole = len(self.ranks) == len(self.fits)
        return is_whole and bool((self.summary()["p_adjusted"] >= LEVEL).all())

    def __repr__(self) -> str:
        counts = self.fits["status"].value_counts()
        heading = (
            f"Calibration {'passed' if self.passed else 'failed'}: {len(self.fits):,} replicates, "
            f"of which {counts.get('failed', 0):,} failed and {counts.get('not_converged', 0):,} "
            f"did not converge; {self.fits['redraws'].sum():,.0f} data sets drawn again"
        )
        return f"{heading}\n{self.summary().to_string(float_format='{:.3g}'.format)}"


def _some_effects(bound: Bound, draws: Centred) -> dict[str, np.ndarray]:
    """Those of each group's first, middle and last level."""
    return {
        f"{term.key}[{grouping.levels[level]}, {name}]": draws[term.key][:, level, place]
        for term, grouping in zip(bound.effects.terms, bound.design.groupings, strict=True)
        for level in (0, term.count // 2, term.count - 1)
        for place, name in enumerate(term.columns)
    }


def _described(simulator: Simulator | JointSimulator) -> Record:
    bound, design = simulator.bound, simulator.bound.design
    windows = (
        simulator.windows if isinstance(simulator, JointSimulator) else {"": simulator.windows}
    )
    formula, *roles = design.request
    outcomes = [
        {
            "data": own.design.table[own.design.columns],
            "parts": [bound.frailty, own.baseline, own.link],
            "subjects": [windows[name].recurrent, pd.DataFrame(windows[name].subject)],
        }
        for name, own in bound.outcomes.items()
    ]
    several = {"outcomes": list(zip(bound.outcomes, outcomes, strict=True)), "states": roles}
    return {
        "formula": formula,
        **(outcomes[0] if len(outcomes) == 1 else several),
        "priors": bound.given,
        "follow-up": [simulator.censoring, simulator.visits, simulator.max_events],
        **({"effects": structures_of(bound)} if bound.effects.terms else {}),
    }


class _CalibrationJob:
    def __init__(
        self, simulator: Simulator | JointSimulator, replicates: int, seed: int, draws: int
    ) -> None:
        self.simulator, self.replicates, self.seed, self.draws = simulator, replicates, seed, draws
        self.scenarios = {"prior": simulator}
        self.description = {"kind": "calibration", "seed": seed, "draws": draws}
        self.description |= _described(simulator)
        # Recurrences under a prior give almost every replicate another shape.
        if isinstance(simulator, JointSimulator):
            self._spares_room = any(own.recurrent for own in simulator.windows.values())
        else:
            self._spares_room = simulator.bound.design.parsed.gaps

    def _drawn(self, rng: np.random.Generator) -> _Drawn:
        """Parameters and data, both drawn again until the data have some events but not too many.

        A choice that looks at the data alone leaves every posterior as it is, and so the ranks
        uniform. One that looked at the parameters, or kept them, would not.
        """
        bound = self.simulator.bound
        for redraws in range(_MOST_REDRAWS):
            params = drawn_from_prior(bound, rng)
            try:
                design = self.simulator.design(params, rng)
            except TooManyEvents:
                continue
            events = added(
                np.bincount(own.covariates.cluster, own.outcome.total_events, len(design.clusters))
                for own in design.outcomes.values()
            )
            if 0 < events.max() <= bound.frailty.largest_cluster:
                new = bound.with_design(design)
                return with_spare_room(new) if self._spares_room else new, params, redraws
        raise ModelError(
            f"{_MOST_REDRAWS} data sets in a row had no events, or more than max_events. Choose "
            "priors on the scale of the data."
        )

    def run(self, scenario: str, indices: list[int], batch: int) -> list[Record]:
        rngs = [stream(self.seed, scenario, index) for index in indices]
        drawn = [attempt(self._drawn, rng) for rng in rngs]
        bounds = [item if isinstance(item, Exception) else item[0] for item in drawn]
        seeds = [int(rng.integers(2**62)) for rng in rngs]
        # Thinned by at least two effective draws, the draws are as good as independent.
        min_ess = max(100, 2 * (self.draws + 1))
        # It is the kernel of `Model.sample` that a user wants checked.
        fits = fit_all(bounds, seeds, min_ess, batch, by_hmc=True, with_effects=True)
        return [
            {"scenario": scenario, "replicate": index, **recorded(self._row, fit, item, rng)}
            for index, rng, item, fit in zip(indices, rngs, drawn, fits, strict=True)
        ]

    def _row(self, fit: Replicate, drawn: _Drawn, rng: np.random.Generator) -> Record:
        _, params, redraws = drawn
        bound, places = fit.posterior.model, fit.thinned(self.draws)
        pooled = fit.posterior.pooled
        stacked = {key: np.concatenate([params[key][None], pooled[key][places]]) for key in params}
        # On the model's own rows, so that every replicate reports its hazard at the same times.
        values = columns_at(self.simulator.bound, stacked) | _some_effects(bound, stacked)
        # It depends on the data too, so it catches a fit that merely returns the prior. Each
        # draw has its own normal effects, and the truth those behind the data.
        values["log_likelihood"] = log_scores(bound.likelihood, stacked)[1]
        ranks = {}
        for label, column in values.items():
            if np.isnan(column).any():
                raise ModelError(f"{label} is undefined at the true parameters or in some draw.")
            below, tied = np.sum(column < column[0]), np.sum(column == column[0])
            ranks[label] = int(below + rng.integers(tied))
        return {"message": "", "redraws": redraws, "ranks": ranks}


def calibrate(
    model: Model,
    replicates: int = 200,
    seed: int = 0,
    *,
    draws: int = 49,
    censoring: Any = None,
    recurrent: bool | None = None,
    subject: str | None = None,
    visits: int | Sequence[float] | None = None,
    max_events: int | None = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    batch: int | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
) -> Calibration:
    """Check that a model's simulator, likelihood, priors and sampler agree with one another.

    Each replicate draws parameters from the priors, simulates on the model's rows, fits with
    the very same priors, and ranks the true values among `draws` thinned draws. Data with no
    events, or more than `max_events` (by default 20 a row and at least 1,000), are drawn again.
    The other options are those of `Model.simulate` and `sweep`.
    """
    if not isinstance(model, Model):
        raise ModelError(f"calibrate takes a jf.Model, not a {type(model).__name__}.")
    bound = bound_of(model, edition_in(out))
    _ = bound.parameters.free_size
    if not all(hazard.link.is_normalised for hazard in bound.hazards):
        raise ModelError(
            "With constraint='truncate' the likelihood is not a density of the data, so ranks "
            "are not meant to be uniform. Calibrate constraint='clip'."
        )
    rows = sum(len(own.table) for own in bound.design.outcomes.values())
    usual = min(max(1000, 20 * rows), 10_000_000)
    simulator = simulator_of(
        bound,
        censoring=censoring,
        recurrent=recurrent,
        subject=subject,
        visits=visits,
        max_events=usual if max_events is None else max_events,
    )
    seed, draws = checked_seed(seed), bounded("draws", draws, 3, 999)
    job = _CalibrationJob(simulator, checked_replicates(replicates), seed, draws)
    result = Calibration(
        records_of(job, Execution(out, workers, batch, scheduler, progress)), draws
    )
    if not len(result.ranks):
        raise ModelError(f"Every replicate failed. The first: {result.fits['message'].iloc[0]}")
    if doubtful := int((result.fits["status"] != "converged").sum()):
        warn(
            f"{doubtful:,} of {replicates:,} replicates failed or did not converge. The table "
            "`fits` says which and why.",
            ConvergenceWarning,
        )
    return result
