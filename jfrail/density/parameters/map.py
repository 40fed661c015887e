"""The map between the sampler's flat vector and named parameters.

Parameters come in two forms. The user's are those of the docs. The centred ones differ in
two ways: the baseline's always have a leading axis over strata, and they describe the hazard
at the centre of the covariates, which stays representable where the hazard at 0 does not.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.arrays import namespace
from jfrail.core.labels import split_outcome
from jfrail.core.parts import Parameter, Params, Part, Scales, part_params
from jfrail.density.parameters.rules import Bounded, Point, Rule, Units


class Entry(Part):
    """One name that takes a prior, with a rule for each group of its elements."""

    def __init__(
        self,
        key: str,
        role: str,
        shape: tuple[int, ...],
        rules: tuple[Rule, ...],
        elements: tuple[tuple[int, ...], ...],
        start: float,
    ) -> None:
        self.key = key
        # "whole", or "first" or "step" for the two halves of a walk.
        self.role = role
        self.shape, self.rules, self.elements, self.start = shape, rules, elements, start

    @property
    def prior_name(self) -> str:
        prefix, name = split_outcome(self.key)
        return self.key if self.role == "whole" else f"{prefix}{name.partition('.')[0]}.{self.role}"

    @property
    def free_size(self) -> int:
        pairs = zip(self.rules, self.elements, strict=True)
        return sum(len(elements) for rule, elements in pairs if rule.is_free)

    @property
    def free(self) -> np.ndarray:
        mask = np.zeros(math.prod(self.shape), bool)
        for rule, elements in zip(self.rules, self.elements, strict=True):
            mask[list(elements) if len(self.rules) > 1 else ...] = rule.is_free
        return mask.reshape(self.shape)

    def select(self, group: int, values: Any) -> Array:
        whole = jnp.broadcast_to(jnp.asarray(values, float), self.shape)
        return whole if len(self.rules) == 1 else whole.ravel()[np.array(self.elements[group])]

    def join(self, groups: list[Array]) -> Array:
        if len(groups) == 1:
            return jnp.broadcast_to(groups[0], self.shape)
        return jnp.concatenate(groups)[np.argsort(np.concatenate(self.elements))].reshape(
            self.shape
        )


class Strata(NamedTuple):
    """What each stratum's default priors are measured against, on a leading axis."""

    scales: Scales
    centres: np.ndarray
    """The stratum's own centre of the covariates, less the common one."""


class Centring(NamedTuple):
    """What one outcome's coefficients and baseline are measured against."""

    scales: Scales
    centre: np.ndarray
    coef_unit: np.ndarray
    strata: Strata | None


_Visit = Callable[[Entry, int, Units], Array]


def _origin_and_unit(parameter: Parameter, earlier: Params, scales: Scales) -> tuple[Any, Any]:
    return (
        parameter.origin(earlier, scales) if parameter.origin else 0.0,
        parameter.unit(earlier, scales) if parameter.unit else 1.0,
    )


class ParameterMap(Part):
    """Every parameter of a model. A unit may depend on earlier values, so all maps go in order."""

    def __init__(
        self,
        entries: tuple[Entry, ...],
        parts: dict[str, Part],
        outcomes: dict[str, Centring],
        edition: int,
    ) -> None:
        """`parts` are under their parameters' common start, and `outcomes` under their prefixes."""
        self.entries, self.parts, self.outcomes, self.edition = entries, parts, outcomes, edition
        self.prefixes = tuple(outcomes)

    @property
    def scales(self) -> Scales:
        """The first outcome's, which also serve what the outcomes share."""
        return self.outcomes[self.prefixes[0]].scales

    @property
    def size(self) -> int:
        return sum(entry.free_size for entry in self.entries)

    @property
    def ranks(self) -> np.ndarray:
        """Each coordinate's rank in the order of the elements, which their priors do not change."""
        places = [
            (index, element)
            for index, entry in enumerate(self.entries)
            for rule, elements in zip(entry.rules, entry.elements, strict=True)
            for element in elements * rule.is_free
        ]
        return np.argsort(sorted(range(len(places)), key=places.__getitem__)).astype(int)

    def span(self, key: str, role: str) -> slice:
        """Where an entry's free elements lie in the position."""
        first = 0
        for entry in self.entries:
            last = first + entry.free_size
            if (entry.key, entry.role) == (key, role):
                return slice(first, last)
            first = last
        raise KeyError(key)

    def _part_of(self, key: str) -> str:
        prefix, name = split_outcome(key)
        return prefix + name.partition(".")[0] if "." in name else prefix[:-1]

    def declared(self, key: str) -> Parameter | None:
        part = self._part_of(key)
        parameter = (
            self.parts[part].parameters.get(key[len(part) + 1 :]) if part in self.parts else None
        )
        return parameter and parameter.in_edition(self.edition)

    def _own_units(self, key: str, params: Params) -> Units:
        parameter, prefix, part = (
            self.declared(key),
            split_outcome(key)[0] or self.prefixes[0],
            self._part_of(key),
        )
        scales, centre, coef_unit, strata = self.outcomes[prefix]
        if parameter is None:
            return Units(0.0, coef_unit, 0.0)
        earlier, coef = part_params(params, part), params[f"{prefix}coef"]
        log_shift = jnp.sum(centre * coef) if parameter.multiplier else 0.0
        if (
            strata is None
            or part != f"{prefix}baseline"
            or isinstance(parameter.prior, int | float)
        ):
            return Units(*_origin_and_unit(parameter, earlier, scales), log_shift)
        shape = (1,) if parameter.size is None else (1, parameter.size)
        family = self.parts[part].parameters

        def of_stratum(earlier: Params, own: Strata) -> list[Array]:
            ratio = jnp.exp(own.centres @ coef)
            there = {
                k: v[None] * ratio if family[k].multiplier else v[None] for k, v in earlier.items()
            }
            return [
                jnp.broadcast_to(value / ratio if parameter.multiplier else value, shape)[0]
                for value in _origin_and_unit(parameter, there, own.scales)
            ]

        origin, unit = jax.vmap(of_stratum)(earlier, strata)
        return Units(origin, unit, log_shift)

    def units(self, entry: Entry, params: Params) -> Units:
        if entry.role == "step":
            return Units(0.0, 1.0, 0.0)
        units = self._own_units(entry.key, params)
        if entry.role == "first":
            return Units(*(jnp.atleast_1d(value)[..., 0] for value in units))
        return units

    def _build(self, visit: _Visit, known: Params | None = None) -> dict[str, Array]:
        params = dict(known or {})
        for entry in self.entries:
            if known and entry.key in known:
                continue
            units = self.units(entry, params)
            groups = [
                visit(entry, group, Units(*(entry.select(group, value) for value in units)))
                for group, elements in enumerate(entry.elements)
                if elements
            ]
            value = entry.join(groups) if groups else jnp.ones(entry.shape)
            if entry.role == "step":
                unit = jnp.atleast_1d(self._own_units(entry.key, params).unit)
                log_levels = jnp.log(value) @ np.triu(np.ones((entry.shape[-1],) * 2, np.float32))
                ratios = jnp.exp(jnp.pad(log_levels, [(0, 0)] * (value.ndim - 1) + [(1, 0)]))
                value = (
                    params[entry.key][..., None]
                    * ratios
                    * jnp.broadcast_to(unit / unit[..., :1], ratios.shape)
                )
            params[entry.key] = value
        return params

    def points(self, position: Array) -> tuple[dict[str, Array], dict[tuple[int, int], Point]]:
        """Centred parameters, and by entry and rule each free group, with the user's values."""
        used, points = 0, {}

        def visit(entry: Entry, group: int, units: Units) -> Array:
            nonlocal used
            rule, size = entry.rules[group], units.unit.size
            if not rule.is_free:
                return rule.forward(jnp.zeros_like(units.unit), units).value
            point = rule.forward(position[used : used + size].reshape(units.unit.shape), units)
            used += size
            shown = point.value * jnp.exp(-units.log_shift)
            points[self.entries.index(entry), group] = point._replace(value=shown)
            return point.value

        return self._build(visit), points

    def forward(self, position: Array) -> tuple[dict[str, Array], Array, Array]:
        """Centred parameters, their log prior, and the log Jacobian of the map."""
        params, points = self.points(position)
        zero = jnp.zeros((), position.dtype)
        log_prior = sum((jnp.sum(point.log_prior) for point in points.values()), zero)
        return params, log_prior, sum((jnp.sum(p.log_jacobian) for p in points.values()), zero)

    def complete(self, params: Params) -> dict[str, Array]:
        """Centred parameters, from ones at covariates 0 that may leave out what is fixed."""

        def visit(entry: Entry, group: int, units: Units) -> Array:
            return entry.rules[group].forward(jnp.zeros_like(units.unit), units).value

        keys = [f"{prefix}coef" for prefix in self.prefixes]
        known = params if all(key in params for key in keys) else {**self._build(visit), **params}
        coefs = {key: jnp.asarray(known[key]) for key in keys}
        return self._build(visit, self.shifted({**params, **coefs}, +1))

    def _coordinates(self, choose: _Visit) -> Array:
        pieces = [jnp.zeros(0)]

        def visit(entry: Entry, group: int, units: Units) -> Array:
            rule = entry.rules[group]
            z = choose(entry, group, units) if rule.is_free else jnp.zeros_like(units.unit)
            pieces.extend([z.ravel()] if rule.is_free else [])
            return rule.forward(z, units).value

        self._build(visit)
        return jnp.concatenate(pieces)

    def inverse(self, params: Params) -> Array:
        """The position of centred parameters."""

        def choose(entry: Entry, group: int, units: Units) -> Array:
            value = jnp.asarray(params[entry.key])
            if entry.role == "first":
                value = value[..., 0]
            elif entry.role == "step":
                heights = value / jnp.broadcast_to(
                    self._own_units(entry.key, params).unit, value.shape
                )
                value = heights[..., 1:] / heights[..., :-1]
            return entry.rules[group].inverse(entry.select(group, value), units)

        return self._coordinates(choose)

    def start(self, at_priors: bool = False) -> Array:
        """Where to look for the mode from: the data's own scale, or the user's priors' means."""

        def choose(entry: Entry, group: int, units: Units) -> Array:
            rule = entry.rules[group]
            z = rule.inverse(units.origin + units.unit * entry.start, units)
            one_sided = isinstance(rule, Bounded) and not rule.interval.is_finite
            inside = jnp.log(jnp.abs(units.unit) / 4) if one_sided else 0.0
            z = jnp.where(jnp.isfinite(z), z, inside)
            if at_priors and (expected := rule.expected(units)) is not None:
                far = rule.inverse(expected, units)
                return jnp.where(jnp.isfinite(far), far, z)
            return z

        return self._coordinates(choose)

    def draw(self, key: Array) -> dict[str, Array]:
        """Centred parameters drawn from the prior."""

        def visit(entry: Entry, group: int, units: Units) -> Array:
            nonlocal key
            key, use = jax.random.split(key)
            return entry.rules[group].draw(use, units.unit.shape, units)

        return self._build(visit)

    def through(self, coordinates: Callable[[str, Rule, Units], Array]) -> dict[str, Array]:
        """Centred parameters, from a function that gives each free group's coordinates."""

        def visit(entry: Entry, group: int, units: Units) -> Array:
            rule, name = entry.rules[group], entry.prior_name + f".{group}" * (len(entry.rules) > 1)
            z = coordinates(name, rule, units) if rule.is_free else jnp.zeros_like(units.unit)
            return rule.forward(z, units).value

        return self._build(visit)

    def shifted(self, params: Mapping[str, Any], sign: int) -> dict[str, Any]:
        """Move the baseline to the covariates' centre (+1) or back to 0 (-1).

        The values are NumPy or JAX arrays, with any leading axes in common.
        """
        moved = dict(params)
        for key, value in params.items():
            if (parameter := self.declared(key)) and parameter.multiplier:
                prefix = split_outcome(key)[0] or self.prefixes[0]
                coef, centre = params[f"{prefix}coef"], self.outcomes[prefix].centre
                xp, shift = namespace(coef, centre), sign * (coef @ centre)
                axes = (1,) * (value.ndim - shift.ndim)
                with np.errstate(over="ignore", under="ignore"):
                    moved[key] = value * xp.exp(xp.reshape(shift, shift.shape + axes))
        return moved
