"""The kernel that changes the number and the places of the change points.

Given the frailties, the likelihood of a step function needs only each segment's events and
exposure, which running sums give without a visit to the rows. So the kernel draws an auxiliary
variate for each frailty, makes many moves against those sums, and accepts or rejects the whole
run against the true likelihood. Where the sums do not describe the likelihood, they only guide
the proposals, and each move is judged on the true one.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfrail.core.arrays import as_key, choose
from jfrail.core.parts import Params
from jfrail.density.censoring import in_periods
from jfrail.density.data import Data
from jfrail.density.integrators.moments import Moments
from jfrail.density.likelihood import Likelihood
from jfrail.density.moves import auxiliary, cumulative_sums, metric
from jfrail.density.moves.base import Move, Tallies
from jfrail.density.moves.cumulative_sums import Spells, Sums
from jfrail.density.moves.levels import Levels
from jfrail.density.moves.locations import LocationPrior, keys_of
from jfrail.density.moves.proposals import EVENTS, EXPOSURE, LEVEL, PLACE, TIME, StepFunction, row
from jfrail.density.moves.walk import MOVES, uniforms_shape, walk
from jfrail.density.parameters.map import ParameterMap
from jfrail.sampling.target import Latent, Metric

RUNS = "run of jumps"
_SUMMED_PAIRS, _DIRECT_PAIRS, _MOST_PAIRS = 24, 14, 200
_CELLS_A_PAIR = 200


class Jumps(Move):
    def __init__(
        self,
        prior: LocationPrior,
        levels: Levels,
        all_data: Sequence[Data],
        likelihood: Likelihood,
        first_locations: Any,
        watched_times: Any,
        may_sum: bool,
    ) -> None:
        self.prior, self.levels, self.keys = prior, levels, keys_of(levels.prefix)
        data = all_data[levels.outcome]
        self.first_locations, self.watched_times = first_locations, watched_times
        strata, slots = first_locations.shape
        self.extra_coordinates = strata * (metric.SHARES - slots - 1)
        self.nodes = nodes = cumulative_sums.nodes_for(prior.span, prior.grid, data)
        self.events, self.exposure = cumulative_sums.totals(nodes, strata, data)
        self.spells, integrator = None, likelihood.integrators[0]
        if (
            may_sum
            and isinstance(integrator, Moments)
            and all(own.upper is None for own in all_data)
        ):
            sharing, frailty = (
                [own.hazard.prefix for own in integrator.outcomes],
                integrator.frailty,
            )
            is_selected = not frailty.is_constant and any(own.entry is not None for own in all_data)
            if levels.prefix in sharing and not is_selected:
                (group,), self.place = data.layout.groups, sharing.index(levels.prefix)
                start, stop, _ = in_periods(data, group, frailty.knots)
                self.spells = Spells(nodes, strata, group.gather(data.stratum), start, stop)

    def init(self) -> Latent:
        return {self.keys.locations: self.first_locations}

    def restricted(self, position: Array, latent: Latent) -> tuple[Array, Any]:
        return self.levels.without_spares(position, jnp.isfinite(latent[self.keys.locations]))

    def decode(self, likelihood: Likelihood, params: Params, latent: Latent) -> tuple[Params, Any]:
        locations = latent[self.keys.locations]
        return {self.keys.locations: locations}, jnp.sum(jax.vmap(self.prior.log_prob)(locations))

    def encode(self, likelihood: Likelihood, params: Params) -> Latent:
        return {self.keys.locations: params[self.keys.locations]}

    def record(self, latent: Latent) -> Latent:
        return {
            self.keys.locations: latent[self.keys.locations],
            self.keys.number: jnp.isfinite(latent[self.keys.locations]).sum(axis=-1),
        }

    def coordinates(self, position: Array, latent: Latent) -> Array:
        return metric.coordinates(self.levels, self._shares(latent), position)

    def metric_given(self, latent: Latent, learnt: Metric) -> Metric:
        return metric.given(self.levels, self._shares(latent), latent[self.keys.locations], learnt)

    def watched(self, position: Array, latent: Latent) -> list[Array]:
        locations = latent[self.keys.locations]
        segment = jnp.sum(locations[:, None] < self.watched_times[None, :, None], axis=-1)
        levels = jnp.take_along_axis(self.levels.read(position), segment, axis=1)
        return [levels.ravel(), jnp.sum(jnp.isfinite(locations), axis=-1)]

    def _shares(self, latent: Latent) -> metric.Shares:
        edges = jax.vmap(self.prior.edges)(latent[self.keys.locations])
        return metric.shares(jnp.asarray(self.nodes), self.events, edges)

    def _places(self, times: Array) -> Array:
        if self.prior.grid is None:
            return times
        return jnp.sum(self.nodes[None] < times[:, None], axis=1).astype(times.dtype)

    def _edge_at(self, sums: Sums, place: Array) -> Array:
        """With a level of 0."""
        nodes = jnp.asarray(self.nodes)
        if self.prior.grid is None:
            return jnp.hstack([place, place, cumulative_sums.read(nodes, sums, place), 0.0])
        table = jnp.column_stack([nodes, jnp.arange(len(nodes)), sums.value, 0 * nodes])
        return row(table, place.astype(int))

    def _walk_strata(
        self,
        uniforms: Array,
        parameter_map: ParameterMap,
        position: Array,
        params: Params,
        exposure: Any,
        exact: Any,
    ) -> tuple[Array, Array, Array, Array]:
        """New log levels and locations, the gain in the sums' log likelihood, and the tally."""
        units = self.levels.first_units(parameter_map, params)
        all_sums = Sums(*(jnp.stack(pair, -1) for pair in zip(self.events, exposure, strict=True)))

        def summed(now: StepFunction) -> Array:
            inside = now.edges[1:] - now.edges[:-1]
            expected = jnp.maximum(inside[:, EXPOSURE], 0) * units.unit * jnp.exp(now.log_levels)
            return jnp.sum(inside[:, EVENTS] * now.log_levels - expected)

        def one(state: tuple[Array, Array], inputs: tuple[Array, Sums, Array]) -> Any:
            stratum, sums, uniforms = inputs
            is_own = (jnp.arange(len(state[0])) == stratum)[:, None]

            def put(now: StepFunction) -> tuple[Array, Array]:
                used = jnp.arange(len(now.edges) - 2) < now.points
                locations = jnp.where(used, now.edges[1:-1, TIME], jnp.inf)
                return choose(is_own, (now.log_levels[None], locations[None]), state)

            def log_target(now: StepFunction) -> Array:
                value = summed(now) if exact is None else exact(*put(now))
                value += self.levels.log_prior(now.log_levels, now.points, units)
                return value + self.prior.log_prob_at(now.edges[:, TIME], now.points)

            edge_at = functools.partial(self._edge_at, sums)
            levels, locations = (row(values, stratum) for values in state)
            times = self.prior.edges(locations)
            totals = jax.vmap(edge_at)(self._places(times))[:, PLACE:LEVEL]
            edges = jnp.column_stack([times, totals, jnp.pad(levels, (0, 1))])
            start = StepFunction(edges, jnp.sum(jnp.isfinite(locations)))
            last, tally = walk(
                uniforms,
                start,
                log_target,
                edge_at,
                self.levels.links(units),
                jnp.isfinite(self.prior.log_count).sum() > 1,
                on_grid=self.prior.grid is not None,
            )
            return put(last), (summed(last) - summed(start), tally)

        levels = self.levels.read(position, jnp.isfinite(params[self.keys.locations]))
        state, (gains, tallies) = jax.lax.scan(
            one,
            (levels, params[self.keys.locations]),
            (jnp.arange(len(levels)), all_sums, uniforms),
        )
        return state[0], state[1], jnp.sum(gains), jnp.sum(tallies, axis=0)

    def step(
        self,
        key: Array,
        parameter_map: ParameterMap,
        likelihood: Likelihood,
        position: Array,
        params: Params,
        roughly: Array | bool,
    ) -> tuple[Array, Params, Tallies]:
        def with_steps(levels: Array, locations: Array) -> dict[str, Array]:
            hazard = parameter_map.outcomes[self.levels.prefix].scales.rate * jnp.exp(levels)
            return {**params, self.keys.hazard: hazard, self.keys.locations: locations}

        integrator: Any = likelihood.integrators[0]
        log_path = None if self.spells is None else integrator.log_path(params, self.place)
        shape = params[self.keys.locations].shape
        pairs = _DIRECT_PAIRS if log_path is None else _summed_pairs(likelihood, shape[0])
        seed, chance, for_spares, for_walk = _uniforms(
            key, (2,), (), (2, *shape), (shape[0], *uniforms_shape(pairs))
        )
        run = functools.partial(self._walk_strata, for_walk, parameter_map, position, params)
        if self.spells is None or log_path is None:
            levels, locations, _, tally = run(
                self.exposure, lambda *steps: likelihood.total(with_steps(*steps))
            )
            moves = {}
        else:
            frailty_key = as_key((seed * 2.0**32).astype("uint32"))
            hazard, cells = (
                integrator.outcomes[self.place].hazard,
                integrator.outcomes[self.place].cells,
            )
            w, true_gain = auxiliary.draw(frailty_key, integrator, params)
            risk = jnp.exp(hazard.linear_predictor(params, cells.rows) + log_path)
            exposure = self.spells.accumulate(risk * cells.blocks.spread(w))
            levels, locations, gain, tally = run(exposure, None)
            moves = {RUNS: jnp.ones(2, int)}
            if true_gain is not None:
                log_ratio = true_gain(with_steps(levels, locations)) - gain
                # Far from the posterior a run moves so far that, on large data, it always fails.
                accepted = (roughly & jnp.isfinite(log_ratio)) | (jnp.log(chance) < log_ratio)
                levels = jnp.where(accepted, levels, self.levels.read(position))
                locations = jnp.where(accepted, locations, params[self.keys.locations])
                moves = {RUNS: jnp.stack([accepted, True]).astype(int)}
                tally = tally * moves[RUNS][None]
        # Box and Muller's normal variates compile far sooner than the inverse error function.
        spare = jnp.sqrt(-2 * jnp.log(1 - for_spares[0])) * jnp.cos(math.tau * for_spares[1])
        position = self.levels.written(position, levels, jnp.isfinite(locations), spare)
        tallies = dict(zip(MOVES, tally, strict=True)) | moves
        named = {self.levels.prefix + name: counts for name, counts in tallies.items()}
        return position, with_steps(levels, locations), named


def _summed_pairs(likelihood: Likelihood, strata: int) -> int:
    """On many rows few jumps are accepted, and more cost little. A long inexact run is refused."""
    integrator: Any = likelihood.integrators[0]
    affordable = likelihood.cell_count // (_CELLS_A_PAIR * strata) * auxiliary.is_exact(integrator)
    return min(max(_SUMMED_PAIRS, affordable), _MOST_PAIRS)


def _uniforms(key: Array, *shapes: tuple[int, ...]) -> list[Array]:
    """All from one call to the generator, since each call is slow to compile."""
    sizes = [math.prod(shape) for shape in shapes]
    pieces = jax.lax.split(jax.random.uniform(key, (sum(sizes),)), sizes)
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
