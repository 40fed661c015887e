"""The number and places of the change points, as parameters of a model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.baseline.changepoint import ChangePoint
from jfrail.core.arrays import is_traced, namespace
from jfrail.core.compiling import program
from jfrail.core.errors import ModelError
from jfrail.core.parts import Params, Prior
from jfrail.data.design import Design, Outcome
from jfrail.density.data import Data
from jfrail.density.likelihood import Likelihood
from jfrail.density.moves.base import Move, Unknowns
from jfrail.density.moves.jumps import RUNS, Jumps
from jfrail.density.moves.levels import Levels
from jfrail.density.moves.locations import COUNT, LocationPrior, keys_of
from jfrail.density.parameters import priors
from jfrail.density.parameters.map import ParameterMap
from jfrail.density.scaling import event_times

DEFAULT_COUNT = Prior("Poisson", (3.0,))
# The posterior turns to a spike from about nine events at one time, and leans that way sooner.
_HEAVY_TIE = 6
_MOST_AT_THE_CAP = 0.01
_LEAST_RUN_RATE = 0.1


@program
def _log_weights(prior: Any, counts: Array) -> Array:
    distribution = priors.as_distribution(prior)
    return jnp.where(distribution.support.check(counts), distribution.log_prob(counts), -jnp.inf)


def log_count_weights(given: Mapping[str, Any], most: int) -> Any:
    """The prior's log probability of each count up to `most`, before it is cut off."""
    prior, counts = given.get(COUNT, DEFAULT_COUNT), np.arange(most + 1)
    if priors.is_fixed(prior):
        return namespace(prior).where(counts == prior, 0.0, -np.inf)
    if prior is DEFAULT_COUNT:  # Written out, to spare a compilation.
        (rate,) = prior.arguments
        return np.append(0.0, np.cumsum(np.log(rate / counts[1:]))) - rate
    return _log_weights(prior, counts)


class ChangePoints(Unknowns):
    """Centred locations are shaped (stratum, slot) and padded with infinity; the user's, NaN."""

    pools_strata = True
    no_optimum = (
        "A change-point model has no one set of parameters to maximise over; use sample(), "
        "or fix the places with Piecewise(knots=...)."
    )
    no_evidence = (
        "log_evidence needs a fixed set of parameters, which a change-point model lacks. "
        "fit.change_point_counts() gives the posterior odds of the numbers of change points, "
        "and jf.compare sets the model against others."
    )

    def __init__(self, baseline: ChangePoint, design: Design, prefix: str = "") -> None:
        self.prefix, self.keys = prefix, keys_of(prefix)
        self.names, self.varying = self.keys[:2], self.keys[2:]
        self.strata = 1 if design.strata is None else len(design.strata)
        self.slots, self.given, outcome = baseline.max_count, dict[str, Any](), design.outcome
        times = np.sort(np.repeat(event_times(outcome), outcome.total_events))

        def quantiles(levels: np.ndarray) -> np.ndarray:
            if not len(times):
                return levels * outcome.last_time.max()
            return times[np.ceil(levels * len(times)).astype(int) - 1]

        self.watched_times = quantiles(np.linspace(0.1, 0.9, 5))
        if baseline.span is not None:  # A model that only simulates has met no data.
            self.placing, self.may_sum = LocationPrior(baseline), _sums_suffice(baseline, outcome)
            self.starts = np.stack([_spread(baseline, quantiles, k) for k in range(self.slots + 1)])

    @property
    def default_priors(self) -> Mapping[str, Any]:  # type: ignore[override]
        return {self.keys.number: DEFAULT_COUNT}

    def with_priors(self, given: Mapping[str, Any]) -> "ChangePoints":
        first, step = (f"{self.prefix}baseline.{name}" for name in ("first", "step"))
        for name, prior in given.items():
            whole = name.partition("[")[0]
            if whole in (self.keys.hazard, self.keys.locations):
                raise ModelError(
                    f"With unknown change points {whole} takes no prior; set {first}, {step} "
                    f"and {self.keys.number}, or the baseline's grid and spacing."
                )
            if whole in (first, step) and (
                name != whole
                or priors.is_fixed(prior)
                or priors.shape_of(prior)
                or is_traced(bounds := priors.bounds_of(name, prior))
                or bounds != (0, np.inf)
            ):
                raise ModelError(
                    f"With unknown change points {whole} needs one distribution on all positive "
                    "numbers, such as LogNormal or Gamma."
                )
        if self.keys.number not in given:
            return self.replace(given={})
        if not priors.is_fixed(count := given[self.keys.number]):
            if not priors.is_discrete(count):
                raise ModelError(
                    f"{self.keys.number} needs a discrete distribution, such as Poisson(3), "
                    "or a number."
                )
        elif not is_traced((count, self.placing)):
            room = int(np.sum(self.placing.possible)) - 1
            if count.shape or count not in range(room + 1):
                raise ModelError(
                    f"Cannot fix {self.keys.number} at {count}: max_count and the grid allow a "
                    f"whole number from 0 to {room}."
                )
        return self.replace(given={COUNT: count})

    @property
    def prior(self) -> LocationPrior:
        weights, possible = log_count_weights(self.given, self.slots), self.placing.possible
        if not is_traced((weights, possible)) and (
            weights.ndim != 1 or np.isnan(weights).any() or not np.isfinite(weights[possible]).any()
        ):
            raise ModelError(
                f"The prior on {self.keys.number} must be one distribution with weight on a "
                "count that max_count and the grid allow."
            )
        return self.placing.weighted(weights)

    def move(
        self, parameter_map: ParameterMap, data: Sequence[Data], likelihood: Likelihood
    ) -> Move:
        prior = self.prior
        xp, log_count = namespace(prior.log_count, self.starts), prior.log_count
        is_likely = log_count > log_count.max() - 10
        count = xp.argmin(xp.where(is_likely, np.abs(np.arange(self.slots + 1) - 3), np.inf))
        first = xp.tile(xp.asarray(self.starts)[count], (self.strata, 1))
        levels = Levels(parameter_map, self.prefix)
        return Jumps(prior, levels, data, likelihood, first, self.watched_times, self.may_sum)

    def log_prior(
        self, parameter_map: ParameterMap, position: Array, centred: Params
    ) -> tuple[Array, Any]:
        prior, locations = self.prior, centred[self.keys.locations]
        position, owed = Levels(parameter_map, self.prefix).without_spares(
            position, jnp.isfinite(locations)
        )
        value = owed + jnp.sum(jax.vmap(prior.log_prob)(locations))
        return position, jnp.where(prior.allows(locations), value, -jnp.inf)

    def draw(self, variate: Callable[[str, Any], Array]) -> Params:
        from numpyro.distributions import Categorical, Uniform

        prior, shape = self.prior, (self.strata, self.slots)
        if priors.is_fixed(self.given.get(COUNT)):
            count = jnp.full(self.strata, self.given[COUNT], int)
        else:
            count = variate(
                self.keys.number, Categorical(logits=prior.log_count).expand(shape[:1]).to_event()
            )
        uniforms = variate(self.keys.locations, Uniform(0.0, 1.0).expand(shape).to_event())
        return {
            self.keys.number: count,
            self.keys.locations: jax.vmap(prior.placed)(count, uniforms),
        }

    def to_user(self, centred: Params) -> Params:
        locations = centred[self.keys.locations]
        xp = namespace(locations, centred[self.keys.hazard])
        used = xp.isfinite(locations)
        levels = xp.concatenate([xp.ones_like(used[..., :1]), used], axis=-1)
        return {
            self.keys.number: xp.sum(used, axis=-1),
            self.keys.locations: xp.where(used, locations, xp.nan),
            self.keys.hazard: xp.where(levels, centred[self.keys.hazard], xp.nan),
        }

    def from_user(self, params: Params, xp: Any) -> tuple[Params, Params]:
        rest = {key: value for key, value in params.items() if key not in self.names}
        if self.keys.hazard in rest:  # The last level is repeated in the spare slots.
            levels = self._padded(self.keys.hazard, rest[self.keys.hazard], xp)
            last = xp.sum(~xp.isnan(levels), axis=1, keepdims=True) - 1
            rest[self.keys.hazard] = xp.where(
                xp.isnan(levels), xp.take_along_axis(levels, last, 1), levels
            )
        locations = self._padded(
            self.keys.locations, params.get(self.keys.locations, [[]] * self.strata), xp
        )
        locations = xp.where(xp.isnan(locations), xp.inf, locations)
        return rest, {
            self.keys.locations: locations,
            self.keys.number: xp.isfinite(locations).sum(axis=1),
        }

    def check_values(self, params: Params) -> None:
        levels, own = (
            ~np.isnan(self._padded(self.keys.hazard, params[self.keys.hazard], np)),
            self.from_user(params, np)[1],
        )
        locations, count = own[self.keys.locations], own[self.keys.number]
        falls = np.isfinite(locations[:, 1:]) & (locations[:, 1:] <= locations[:, :-1])
        if np.any(locations <= 0) or falls.any():
            raise ModelError(
                f"{self.keys.locations} must be positive and increasing, with any NaN at the end."
            )
        if np.any(levels != (np.arange(levels.shape[1]) <= count[:, None])):
            raise ModelError(
                f"{self.keys.hazard} needs one more level than there are times in "
                f"{self.keys.locations}."
            )
        if np.any(np.ravel(params.get(self.keys.number, count)) != count):
            raise ModelError(
                f"{self.keys.number} is not the number of times in {self.keys.locations}; "
                "leave it out."
            )

    def adopted(self, draws: Params) -> Params:
        """In float32 a change point can fall on the wrong side of the events at its time."""
        if self.placing.grid is None or self.keys.locations not in draws:
            return {}
        grid, given = self.placing.grid, draws[self.keys.locations]
        nearest = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, np.nan_to_num(given))]
        if len(off := given[np.isfinite(given) & ~np.isclose(given, nearest, 1e-6, 0)]):
            raise ModelError(
                f"The draws of {self.keys.locations} hold {off[0]:g}, which is not on this "
                "model's grid. Use the grid under which the draws were made, or grid=None."
            )
        return {self.keys.locations: np.where(np.isfinite(given), nearest, given)}

    def in_use(self, name: str, draws: Params) -> np.ndarray | None:
        is_own = name == f"{self.prefix}baseline.step"
        return np.isfinite(draws[self.keys.locations]) if is_own else None

    def log_priors(self, draws: Params) -> dict[str, tuple[np.ndarray, float]]:
        weights = log_count_weights(self.given, self.slots)
        return {self.keys.number: (weights[draws[self.keys.number].astype(int)], weights.max())}

    def notes(self, design: Design) -> list[str]:
        times, ties = np.unique(design.outcome.stop[design.outcome.events > 0], return_counts=True)
        if self.placing.grid is not None or ties.max(initial=0) < _HEAVY_TIE:
            return []
        return [
            f"{ties.max()} events are tied at time {times[ties.argmax()]:g}, and with grid=None "
            "change points can close in on a tie to make a spike that is only an artefact of "
            "rounding. Use grid='auto', or give a grid."
        ]

    def hazard_at(self, params: Params, stratum: int, time: float) -> np.ndarray:
        """From draws of the user's parameters, shaped (chain, draw, ...)."""
        shape = (*params[f"{self.prefix}coef"].shape[:2], self.strata, -1)
        locations, levels = (
            params[key].reshape(shape)[:, :, stratum]
            for key in (self.keys.locations, self.keys.hazard)
        )
        return np.take_along_axis(levels, np.sum(locations < time, -1, keepdims=True), -1)[..., 0]

    def summary_rows(self, params: Params, strata: Sequence[Any] | None) -> dict[str, Any]:
        """The count, and the hazard at fixed times: unlike slots, they always mean one thing."""
        rows, counts = {}, np.atleast_3d(params[self.keys.number])
        for index, label in enumerate([None] if strata is None else strata):
            if not priors.is_fixed(self.given.get(COUNT)):
                rows[self.keys.number if strata is None else f"{self.keys.number}[{label}]"] = (
                    counts[:, :, index]
                )
            for time in np.unique(self.watched_times):
                where = f"t={time:.6g}" if strata is None else f"{label}, t={time:.6g}"
                rows[f"{self.keys.hazard}[{where}]"] = self.hazard_at(params, index, time)
        return rows

    def cautions(self, pooled: Params) -> list[str]:
        most, grid = self.slots, self.placing.grid
        share = np.max(np.mean(pooled[self.keys.number] == most, axis=0))
        if share <= _MOST_AT_THE_CAP or (grid is not None and np.isfinite(grid).sum() <= most):
            return []
        if not np.isfinite(log_count_weights(self.given, most + 1)[-1]):
            return []
        whose = self.prefix and f" for {self.prefix[:-1]}"
        return [
            f"{share:.0%} of the draws have the most change points allowed{whose}, so the "
            f"posterior presses on max_count={most}. Raise it, as in "
            f"ChangePoint(max_count={2 * most})."
        ]

    def problems(self, acceptance: Mapping[str, float]) -> list[str]:
        if (rate := acceptance.get(self.prefix + RUNS, 1.0)) >= _LEAST_RUN_RATE:
            return []
        return [
            f"Only {rate:.1%} of the runs of jumps were accepted, so the change points hardly "
            "moved and their posterior is not to be trusted. Run a longer warmup, or use gamma "
            "frailty, with which every run is accepted."
        ]

    def _padded(self, key: str, given: Any, xp: Any) -> Any:
        """Locations or levels as (stratum, slot), filled out with NaN."""
        slots = self.slots + (key == self.keys.hazard)
        is_ragged = isinstance(given, list | tuple) and any(
            isinstance(row, list | tuple) or np.ndim(row) for row in given
        )
        rows = [
            xp.asarray(r, float) for r in (given if is_ragged else xp.atleast_2d(xp.asarray(given)))
        ]
        if len(rows) != self.strata or any(row.ndim != 1 or len(row) > slots for row in rows):
            each = f"for each of the {self.strata} strata " if self.strata > 1 else ""
            raise ModelError(f"{key} needs {each}a list of at most {slots} numbers.")
        return xp.stack(
            [xp.pad(row, (0, slots - len(row)), constant_values=xp.nan) for row in rows]
        )


def _spread(baseline: ChangePoint, quantiles: Callable[..., Any], count: int) -> np.ndarray:
    """So many change points, spread evenly among the events."""
    grid = baseline.candidates
    count = count if grid is None else min(count, len(grid))
    levels, order = np.arange(1, count + 1) / (count + 1), np.arange(count)
    times = quantiles(levels)
    if grid is None:
        # Blending in even spacing parts tied times, and keeps them off the ends.
        times = 0.99 * times + 0.01 * (baseline.span[0] + levels * np.ptp(baseline.span))
    else:
        shifted = np.maximum.accumulate(np.searchsorted(grid, times) - order)
        times = grid[np.clip(shifted, 0, len(grid) - count) + order]
    return np.pad(times, (0, baseline.max_count - count), constant_values=np.inf)


def _sums_suffice(baseline: ChangePoint, outcome: Outcome) -> bool:
    """A count that straddles a candidate time is not known to belong to either side."""
    counted, grid = outcome.counts > 0, baseline.candidates
    if grid is None:
        return not counted.any()
    after_start = np.searchsorted(grid, outcome.start[counted], "right")
    return bool(np.all(np.searchsorted(grid, outcome.stop[counted]) == after_start))
