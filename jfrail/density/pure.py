"""A model as pure JAX functions of its data, in the caller's precision."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core import limits
from jfrail.core.arrays import is_traced
from jfrail.core.errors import ModelError
from jfrail.core.parts import Params, Part
from jfrail.density.bound import Bound
from jfrail.density.data import Data, JointData, together
from jfrail.density.effects.model import Effects
from jfrail.density.evaluate import lent
from jfrail.density.histories import simulated
from jfrail.density.likelihood import Likelihood, traits
from jfrail.density.model_parameters import ModelParameters, normalised
from jfrail.density.moves.locations import LOCATIONS
from jfrail.density.parameters.map import ParameterMap
from jfrail.density.pure_options import (
    Censoring,
    check_simulable,
    checked_censoring,
    checked_times,
    horizon_of,
)
from jfrail.density.simulation import Cohort
from jfrail.density.target import ModelTarget
from jfrail.density.targets import conditional_target, posterior_target
from jfrail.sampling import mixing, plan, pure
from jfrail.sampling.adaptation import chance_from
from jfrail.sampling.chain import under
from jfrail.sampling.options import checked_options, whole_number

AnyData = Data | JointData


class Samples(NamedTuple):
    params: dict[str, Array]
    """Shaped (chain, draw, ...). NaN if the log density is nowhere finite."""
    ess_bulk: Array
    """The least bulk effective sample size of any parameter."""
    r_hat: Array
    """The highest R-hat of any parameter."""
    divergences: Array
    divergent: Array
    """Whether each transition diverged, shaped (chain, draw)."""


class JumpState(NamedTuple):
    position: Array
    locations: Array
    """Padded with NaN, as in a fit's draws."""


class JumpInfo(NamedTuple):
    """For each kind of move, how many of one step's proposals were made, and accepted."""

    accepted: dict[str, Array]
    proposed: dict[str, Array]


class PureModel(Part):
    """A pytree. Every method works under `jit` and `vmap`, and the densities under `grad`.

    A position is a flat unconstrained vector, and `params` a dict of parameters as in a fit's
    draws. With change points, a position goes with their `locations`, padded with NaN or not.
    """

    def __init__(self, bound: Bound) -> None:
        parts = lent((bound.hazards, bound.frailty, bound.parameters))
        self._hazards, self._frailty, self._parameters = parts
        self._names, self._states = tuple(bound.outcomes), bound.design.states

    @property
    def dimension(self) -> int:
        """The length of a position."""
        return self._parameters.map.size + self._parameters.effects.size

    def constrain(self, position: Array, locations: Any = None) -> dict[str, Array]:
        """The parameters at a position."""
        return _constrain(self._parameters, self._inward(position), self._unknowns(locations))

    def unconstrain(self, params: Params) -> Array:
        """The position of some parameters."""
        return self._outward(_position(self._parameters, *self._parameters.from_user(params)))

    def sample_prior(self, key: Array) -> dict[str, Array]:
        """One set of parameters, drawn from the prior."""
        return _sample_prior(self._parameters, key)

    def log_prior(self, position: Array, locations: Any = None) -> Array:
        """The log prior density of a position, Jacobian included."""
        return _logdensity(self, self._inward(position), self._unknowns(locations), None)

    def log_likelihood(self, params: Params, data: AnyData) -> Array:
        """One value for each cluster, constants included."""
        return _log_likelihood(self, *self._parameters.checked(params), self._suiting(data))

    def logdensity(self, position: Array, data: Any, locations: Any = None) -> Array:
        """The log prior plus the whole log likelihood. Its integral is the evidence."""
        data = lent(data) if isinstance(data, Likelihood) else self._suiting(data)
        return _logdensity(self, self._inward(position), self._unknowns(locations), data)

    def with_priors(self, priors: Mapping[str, Any]) -> "PureModel":
        """A copy in which these priors replace the model's. Their parameters may be traced."""
        given = normalised(priors)
        kept = {name: p for name, p in self._parameters.given.items() if name not in priors}
        return self.replace(_parameters=self._parameters.under(kept | given))

    def simulate(
        self,
        key: Array,
        params: Params,
        data: AnyData,
        *,
        censoring: Any = None,
        max_events: int | None = None,
        visits: int | Sequence[float] | Array = 5,
    ) -> AnyData:
        """The data with new frailties and outcomes.

        `censoring` is a time, or one for each row; by default, the largest in the model's table.
        With several outcomes, times by row come in a dict under their outcome's name.
        If events recur, each start-stop row becomes `max_events` + 1 rows, most of no length, and
        `overflow` in the result says whether any had more events than that. For `Counts`, it
        makes room for so many in a cluster. For an `Interval` outcome,
        `visits` is the number of inspections or their times.
        """
        outcomes = self._suiting(data)
        for own in outcomes:
            check_simulable(own, max_events)
        max_events = None if max_events is None else whole_number("max_events", max_events, 1)
        count = whole_number("visits", visits, 1) if np.isscalar(visits) else None
        times = None if count else checked_times("visits", visits).ravel()
        last = horizon_of(self._hazards, outcomes) if times is None else times.max()
        ends = checked_censoring(censoring, dict(zip(self._names, outcomes, strict=True)), last)
        ready = self._parameters.checked(params)
        found = _simulate(self, key, *ready, outcomes, ends, times, count, max_events)
        return together(self._names, found)

    def sample(
        self,
        key: Array,
        data: AnyData,
        *,
        chains: int = 4,
        draws: int = 1000,
        warmup: int | None = None,
        sampler: str = "hmc",
        target_accept: float | None = None,
    ) -> Samples:
        """The mode, warm-up and draws, with no step on the host. `sampler` may be "nuts".

        It cannot warn, so look at `ess_bulk`, `r_hat` and `divergences` in the result.
        """
        options = checked_options(chains, draws, warmup, 0, sampler, "vmap", target_accept)
        limits.check(limits.TOTAL_DRAWS, options.chains * options.draws, "The run")
        _, outcomes = self._parameters.free_size, self._suiting(data)
        return _sample(self, key, outcomes, plan.only_stage(options), options.chains, options.draws)

    def numpyro_params(self) -> dict[str, Array]:
        """Inside a NumPyro model, the parameters under their priors.

        The sample sites have names that end in "_raw". Each parameter is a deterministic site.
        """
        import numpyro

        from jfrail.density.parameters import sites

        parameters = self._parameters
        centred = parameters.with_the_rest(parameters.map.through(sites.coordinates), sites.site)
        return {k: numpyro.deterministic(k, v) for k, v in parameters.to_user(centred).items()}

    def jump_kernel(self, data: AnyData) -> Any:
        """The birth, death and shift moves of a change-point model, as a BlackJAX algorithm.

        `init(position, locations)` gives a state with those two fields, and `step(key, state)`
        a new state and the counts of moves. Alternate it with any kernel on `logdensity`.
        """
        from blackjax.base import SamplingAlgorithm

        if not any(own.names for own in self._parameters.unknowns):
            raise ModelError("Only a model with baseline='changepoint' has a jump kernel.")
        self._refuse_several("jump_kernel")
        # What can be worked out once on the host is.
        both = (self, self._suiting(data))
        model, outcomes = both if is_traced(both) else lent(jax.device_get(both))
        named = [own for own in model._parameters.unknowns if own.names]
        target = conditional_target(model._parameters, named, outcomes, model._likelihood(outcomes))

        def init(position: Array, locations: Any = None) -> JumpState:
            latent = target.latent if locations is None else self._unknowns(locations)
            shown = _constrain(self._parameters, self._inward(position), latent)[LOCATIONS]
            return JumpState(jnp.asarray(position, float), shown)

        def step(key: Array, state: JumpState) -> tuple[JumpState, JumpInfo]:
            latent = {LOCATIONS: self._unknowns(state.locations)[LOCATIONS]}
            position, latent, moves = _move(
                target, self._parameters.effects, key, self._inward(state.position), latent
            )
            info = JumpInfo(*({name: pair[i] for name, pair in moves.items()} for i in range(2)))
            return init(self._outward(position), latent[LOCATIONS]), info

        return SamplingAlgorithm(init, step)

    def _inward(self, position: Array) -> Array:
        position = jnp.asarray(position, float)
        if position.shape != (size := self.dimension,):
            raise ModelError(f"A position has shape ({size},) here, not {position.shape}.")
        return _in_order(position, self._parameters.map.ranks)

    def _outward(self, position: Array) -> Array:
        return _in_order(position, np.argsort(self._parameters.map.ranks))

    def _unknowns(self, locations: Any) -> Params:
        named = [own for own in self._parameters.unknowns if own.names]
        if named:
            self._refuse_several("A position with locations")
        if (locations is not None) != bool(named):
            raise ModelError("Give `locations` for a change-point model, and for no other.")
        xp = jnp if is_traced(locations) else np
        return named[0].from_user({LOCATIONS: locations}, xp)[1] if named else {}

    def _refuse_several(self, what: str) -> None:
        if len(self._names) > 1:
            raise ModelError(
                f"{what} is for the change points of a model of one outcome, and this one has "
                f"several: {', '.join(self._names)}. Use sample, or a baseline with fixed knots."
            )

    def _suiting(self, data: AnyData) -> tuple[Data, ...]:
        """Each outcome's data."""
        if not isinstance(data, Data | JointData):
            raise ModelError(f"data must come from model.to_jax(); got a {type(data).__name__}.")
        outcomes = data if isinstance(data, JointData) else {"": data}
        widths = [len(self._parameters.map.outcomes[own.prefix].centre) for own in self._hazards]
        found = tuple(outcomes.values())
        if (
            tuple(outcomes) != self._names
            or found[0].made_for != traits(self._hazards, self._frailty, found)
            or [own.x.shape[1] for own in found] != widths
        ):
            raise ModelError(
                "These data are laid out for a model with other outcomes, covariates, strata, "
                "periods, frailty or link. Take this model's own from to_jax(), and put the new "
                "columns in with data.replace(stop=..., event=...)."
            )
        return found

    def _likelihood(self, data: Sequence[Data]) -> Likelihood:
        # A model's own table has been checked, and has no follow-up.
        data = [own if own.follow_up is None else own.guarded() for own in data]
        return Likelihood(self._hazards, self._frailty, data)


def _in_order(position: Array, order: np.ndarray) -> Array:
    if np.all(np.diff(order) > 0):
        return position
    return jnp.concatenate([position[order], position[len(order) :]])


def _centred(parameter_map: ParameterMap, effects: Effects, position: Array) -> dict[str, Array]:
    centred = parameter_map.forward(position[: parameter_map.size])[0]
    return centred | effects.from_scores(centred, position[parameter_map.size :])[0]


@jax.jit
def _constrain(parameters: ModelParameters, position: Array, unknowns: Params) -> dict[str, Array]:
    return parameters.to_user(
        {**_centred(parameters.map, parameters.effects, position), **unknowns}
    )


@jax.jit
def _position(parameters: ModelParameters, ready: Params, unknowns: Params) -> Array:
    return parameters.position({**parameters.map.complete(ready), **unknowns})


@jax.jit
def _sample_prior(parameters: ModelParameters, key: Array) -> dict[str, Array]:
    return parameters.to_user(parameters.draw(key))


@jax.jit
def _logdensity(model: PureModel, position: Array, unknowns: Params, data: Any) -> Array:
    centred, value = model._parameters.log_prior(position, unknowns)
    if data is None:
        return value
    likelihood = data if isinstance(data, Likelihood) else model._likelihood(data)
    return jnp.where(value == -jnp.inf, value, value + likelihood.total(centred))


@jax.jit
def _log_likelihood(
    model: PureModel, ready: Params, unknowns: Params, data: Sequence[Data]
) -> Array:
    centred = {**model._parameters.map.complete(ready), **unknowns}
    return model._likelihood(data).per_slot(centred)[data[0].layout.slots]


@jax.jit
def _move(target: ModelTarget, effects: Effects, key: Array, position: Array, latent: Any) -> Any:
    centred = _centred(target.parameter_map, effects, position)
    target = target.replace(held={name: centred[name] for name in effects.keys})
    moved, latent, tallies = target.move(key, position[: target.size], latent)
    return position.at[: target.size].set(moved), latent, tallies


@functools.partial(jax.jit, static_argnums=(7, 8))
def _simulate(
    model: PureModel,
    key: Array,
    ready: Params,
    unknowns: Params,
    data: Sequence[Data],
    censoring: Censoring,
    visit_times: Array | None,
    visit_count: int | None,
    max_events: int | None,
) -> list[Data]:
    centred = model._parameters.map.complete(ready) | unknowns
    # Each outcome adds only the normal effects that the earlier ones lack.
    for place, hazard in enumerate(model._hazards):
        centred = hazard.with_effects(
            centred, jax.random.fold_in(key, 2**21 + place) if place else key
        )
    pairs, count = zip(model._hazards, data, strict=True), len(data[0].layout.slots)
    cohorts = [Cohort(hazard, model._frailty, own, count) for hazard, own in pairs]
    visits = visit_count or visit_times
    return simulated(key, cohorts, model._states, centred, data, censoring, visits, max_events)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _sample(
    model: PureModel, key: Array, data: Sequence[Data], stage: plan.Stage, chains: int, draws: int
) -> Samples:
    parameters = model._parameters
    target = posterior_target(parameters, data, model._likelihood(data))
    state, is_finite = pure.init(target, chance_from(key, target.size, chains))
    trace = pure.run(target, state, 0, stage=stage, draws=draws)[1]
    params = parameters.to_user(under(trace, "draws/"))
    steady = [
        v
        for k, v in parameters.free_columns(params).items()
        if not k.startswith(parameters.varying)
    ]
    values = jnp.stack([*steady, *jnp.unstack(trace.get("watched", jnp.zeros((0, 0, 0))), axis=2)])
    lost = jnp.where(is_finite, 0.0, jnp.nan)
    params = {k: v + lost if v.dtype.kind == "f" else v for k, v in params.items()}
    divergent = trace["divergent"] > 0
    return Samples(params, *mixing.worst(values + lost), divergent.sum(), divergent)
