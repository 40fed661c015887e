"""Each prior's log density at each draw."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.compiling import program
from jfrail.core.parts import Params, Support, draw_count
from jfrail.density.bound import Bound
from jfrail.density.parameters.densities import log_scale_moments
from jfrail.density.parameters.map import ParameterMap
from jfrail.density.parameters.rules import Given

# Draws go in batches of one size, so that runs of any length share a compilation.
_BATCH = 1000
TRACED = "priors/"
"""Where a trace, and then a report, has what `traced` gave."""
_ON_LOG = ("LogNormal", "LogStudentT")


class PriorTerm(NamedTuple):
    """One prior. Its arrays are shaped (draw, element)."""

    name: str
    is_on_log: bool
    """Whether it is a default that is stated for a logarithm, as a log-normal is."""
    support: Support
    values: np.ndarray
    """In the user's units."""
    stated: np.ndarray
    """The log density of the quantity that the prior is stated on."""
    unconstrained: np.ndarray
    """The same for that quantity's log or logit, if it is bounded."""
    central: np.ndarray
    """`unconstrained` for each element at a value that the prior finds ordinary."""


def _groups(parameter_map: ParameterMap, only_defaults: bool) -> list[tuple[int, int]]:
    return [
        (index, group)
        for index, entry in enumerate(parameter_map.entries)
        for group, rule in enumerate(entry.rules)
        if rule.is_free and entry.elements[group]
        if not (only_defaults and isinstance(rule, Given))
    ]


@program
def _densities(parameter_map: ParameterMap, draws: Params, *, only_defaults: bool) -> list[Array]:
    """For each group, the four arrays of a `PriorTerm`, shaped (draw, 4, element).

    The third is only the log Jacobian. The last is for the position at which searches start.
    """

    def at(position: Array) -> list[Array]:
        points = parameter_map.points(position)[1]
        groups = _groups(parameter_map, only_defaults)
        return [jnp.stack(list(map(jnp.ravel, points[group]))) for group in groups]

    positions = jax.vmap(parameter_map.inverse)(draws)
    return [
        jnp.concatenate([own[:-1], jnp.tile(own[-1:, 1:2] + own[-1:, 2:], (len(own) - 1, 1, 1))], 1)
        for own in jax.vmap(at)(jnp.concatenate([positions, parameter_map.start()[None]]))
    ]


def traced(parameter_map: ParameterMap, draws: Params) -> dict[str, Array]:
    """The default priors' densities, for a compiled sampler to add to its trace."""
    found = jax.vmap(lambda chain: _densities(parameter_map, chain, only_defaults=True))(draws)
    return {f"{TRACED}{place}": own for place, own in enumerate(found)}


def _in_batches(parameter_map: ParameterMap, draws: Params, only_defaults: bool) -> list[Any]:
    count = draw_count(draws)
    places = np.arange(count + -count % _BATCH).reshape(-1, _BATCH) % count
    parts = ({key: value[rows] for key, value in draws.items()} for rows in places)
    batches = [_densities(parameter_map, part, only_defaults=only_defaults) for part in parts]
    return [np.concatenate(pieces)[:count] for pieces in zip(*batches, strict=True)]


def prior_terms(
    bound: Bound, draws: Params, only_defaults: bool, known: Sequence[np.ndarray] = ()
) -> list[PriorTerm]:
    """`draws` holds centred parameters on one leading axis, and `known` any `traced` of them."""
    parameter_map, count = bound.parameter_map, draw_count(draws)
    groups, declared = _groups(parameter_map, only_defaults), bound.parameters.declared
    if groups and not known:
        own_draws = {key: value for key, value in draws.items() if key not in bound.effects.keys}
        known = _in_batches(parameter_map, own_draws, only_defaults)
    terms = []
    for (index, group), arrays in zip(groups, known, strict=True):
        item, rule = declared[index], parameter_map.entries[index].rules[group]
        values, stated, jacobian, central = arrays.swapaxes(0, 1)
        for own in bound.parameters.unknowns:
            # An idle step is as if drawn from its prior. That keeps the steps' prior normalised,
            # so that scaling it leaves the prior on the count alone.
            if (used := own.in_use(item.name, draws)) is not None:
                masks = [used.reshape(count, -1)] * 2
                mean_log, _, mean = log_scale_moments(rule.prior)
                stated, jacobian = map(np.where, masks, (stated, jacobian), (mean, mean_log))
        family = getattr(item.parameter.prior, "family", "")
        is_on_log = not isinstance(rule, Given) and family in _ON_LOG
        densities = stated, stated + jacobian, central[0]
        terms.append(PriorTerm(item.name, is_on_log, item.support, values, *densities))
    for own in bound.parameters.unknowns:
        for name, (stated, highest) in own.log_priors(draws).items():
            if name not in bound.given or not only_defaults:
                counts, densities = draws[name].astype(int), (stated, stated, np.asarray(highest))
                terms.append(PriorTerm(name, False, Support(0.0), counts, *densities))
    return terms
