"""Put the families' declared parameters and the user's priors together."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jfrail.core.arrays import is_traced, namespace
from jfrail.core.errors import ModelError, choices
from jfrail.core.labels import short_name, whole_name
from jfrail.core.parts import POSITIVE, REAL, Parameter, Part, Prior, Scales, Support, Walk
from jfrail.density.parameters import priors
from jfrail.density.parameters.correlation import LKJ, Correlations, GivenLkj, Lkj
from jfrail.density.parameters.densities import is_written_out
from jfrail.density.parameters.map import Entry
from jfrail.density.parameters.priors import DefaultPrior
from jfrail.density.parameters.rules import (
    Bounded,
    Constant,
    Default,
    Given,
    Interval,
    Rule,
    Spherical,
    Traced,
)

_COEF = Parameter(
    REAL,
    Prior("StudentT", (3.0, 0.0, 3.0)),
    quantity="the effect of one standard deviation, or half the difference of any two levels",
).formerly(
    prior=Prior("Normal", (0.0, 2.5)),
    quantity="the effect of one standard deviation of the covariate",
)


class Contrasts(Part):
    """What the coefficients' default prior sits on."""

    def __init__(self, matrix: Any, terms: Sequence[int]) -> None:
        """`matrix` takes unit-free coefficients to contrasts, and `terms` codes each one's term."""
        self.matrix, self.terms = matrix, tuple(map(int, terms))

    def among(self, kept: Sequence[int]) -> tuple[Any, np.ndarray]:
        """The matrix and terms of some of the coefficients, with the others at 0."""
        every = np.array(self.terms)
        if len(kept) == len(every):
            return self.matrix, every
        xp, columns, terms = namespace(self.matrix), self.matrix[:, list(kept)], every[list(kept)]
        blocks = [(columns[every == term], terms == term) for term in np.unique(terms)]
        matrix = xp.vstack([xp.linalg.qr(rows[:, own])[0].T @ rows for rows, own in blocks])
        return matrix[np.argsort(np.argsort(terms, kind="stable"))], terms


class Declared(NamedTuple):
    """One name that takes a prior."""

    name: str
    key: str
    role: str
    parameter: Parameter
    support: Support
    """In the user's units."""
    axes: tuple[Sequence[Any] | None, ...]
    """Labels along each centred axis; None for a strata axis that the user does not see."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(1 if labels is None else len(labels) for labels in self.axes)

    @property
    def labels(self) -> list[str]:
        return element_labels(self.name, [labels for labels in self.axes if labels is not None])


def element_labels(name: str, axes: Sequence[Sequence[Any]]) -> list[str]:
    if not axes:
        return [name]
    return [f"{name}[{', '.join(map(str, index))}]" for index in itertools.product(*axes)]


def _user_support(parameter: Parameter, earlier: Mapping[str, Any], scales: Scales) -> Support:
    origin = np.asarray(parameter.origin(earlier, scales)).flat[0] if parameter.origin else 0.0
    unit = np.asarray(parameter.unit(earlier, scales)).flat[0] if parameter.unit else 1.0
    return Support(*sorted(float(origin + unit * end) for end in parameter.support))


def _start(parameter: Parameter) -> float:
    lower, upper = parameter.support
    if parameter.start is not None:
        return parameter.start
    if math.isfinite(lower):
        return (lower + upper) / 2 if math.isfinite(upper) else lower + 1
    return upper - 1 if math.isfinite(upper) else 0.0


def declare_coef(key: str, names: Sequence[str], edition: int) -> Declared:
    return Declared(key, key, "whole", _COEF.in_edition(edition), REAL, (names,))


def declare(
    parts: Mapping[str, Part], strata: Sequence[Any] | None, scales: Scales, edition: int
) -> Iterator[Declared]:
    """Every name of these parts that takes a prior, in the order in which values are worked out."""
    for prefix, part in parts.items():
        leading = (strata,) if short_name(prefix) == "baseline" else ()
        earlier: dict[str, Any] = {}
        for short, latest in part.parameters.items():
            parameter = latest.in_edition(edition)
            key, walk = f"{prefix}.{short}", parameter.prior
            support = _user_support(parameter, earlier, scales)
            earlier[short] = np.asarray(_start(parameter))
            labels = parameter.labels or range(parameter.size or 0)
            own = () if parameter.size is None else (labels,)
            if not isinstance(walk, Walk):
                yield Declared(key, key, "whole", parameter, support, leading + own)
                continue
            first = replace(parameter, prior=walk.first)
            yield Declared(f"{prefix}.first", key, "first", first, support, leading)
            step = Parameter(POSITIVE, walk.step)
            yield Declared(f"{prefix}.step", key, "step", step, POSITIVE, (*leading, labels[1:]))


def without_walks(declared: Sequence[Declared], given: Iterable[str]) -> list[Declared]:
    """A vector that is given a prior of its own is one whole, and no longer a walk."""
    keys, items = {whole_name(name) for name in given}, list[Declared]()
    for item in declared:
        if item.role == "step" and item.key in keys:
            first, axis = items.pop(), range(item.shape[-1] + 1)
            item = first._replace(name=item.key, role="whole", axes=(*first.axes, axis))
        items.append(item)
    return items


def _default_rule(name: str, default: Any) -> Rule:
    prior = priors.normalise(name, default)
    if isinstance(prior, np.ndarray):
        return Constant(prior, is_unit_free=True)
    prior = default if is_written_out(default) else prior
    return Default(prior, Interval(*priors.bounds_of(name, prior)))


_usual_rule = functools.lru_cache(maxsize=256)(_default_rule)


def _check_correlations(name: str, prior: Any, declared: Declared) -> None:
    """Among three columns or more, a value for one correlation limits the others."""
    parameter = declared.parameter
    if not (isinstance(parameter, Correlations) and parameter.constrain_each_other):
        return
    if name != declared.name or not priors.is_fixed(prior):
        raise ModelError(
            f"The elements of {declared.name} limit each other, so they take one prior together, "
            "such as LKJ(2), or numbers that fix them all."
        )
    if not is_traced(prior) and not parameter.are_possible(prior):
        raise ModelError(f"Cannot fix {name} at {prior}: the matrix is not positive definite.")


def _given_rule(name: str, prior: Any, declared: Declared) -> Rule:
    if isinstance(prior, Prior) and prior.family == LKJ:
        is_whole = name == declared.name and not priors.shape_of(prior)
        if not (is_whole and isinstance(declared.parameter, Correlations)):
            raise ModelError(
                f"The prior on {name} cannot be {prior!r}. LKJ takes one number, and is for all of "
                "one group's correlations, effects.<group>.correlation."
            )
        return GivenLkj(prior, declared.parameter.blocks)
    _check_correlations(name, prior, declared)
    lower, upper = declared.support
    allowed = f"{declared.name} lies in ({lower:g}, {upper:g})"
    if priors.is_fixed(prior):
        if not is_traced(prior) and (np.any(prior <= lower) or np.any(prior >= upper)):
            raise ModelError(f"Cannot fix {name} at {prior}: {allowed}, ends excluded.")
        return Constant(prior, is_unit_free=False)
    low, high = priors.bounds_of(name, prior)
    if any(not is_traced(end) and np.any((end < lower) | (end > upper)) for end in (low, high)):
        half = "HalfNormal, " * (lower == 0 and upper == math.inf)
        raise ModelError(
            f"The prior on {name} puts weight on impossible values: {allowed}. "
            f"Choose a distribution on that range, such as {half}LogNormal, Gamma, Beta or Uniform."
        )
    if is_traced((low, high)):
        is_inside = jnp.all((lower <= low) & (high <= upper))
        ends = (
            jnp.where(is_inside, end, jnp.nan) if is_traced(end) else end for end in (low, high)
        )
        return Traced(prior, Interval(*ends), jnp.all((low == lower) & (high == upper)))
    if np.all(low == lower) and np.all(high == upper):
        return Given(prior, Interval(*declared.parameter.support))
    return Bounded(prior, Interval(low, high))


def _check_shape(name: str, prior: Any, shape: tuple[int, ...]) -> None:
    given = priors.shape_of(prior)
    tail = shape[len(shape) - len(given) :]
    if len(given) > len(shape) or any(a not in (1, b) for a, b in zip(given, tail, strict=True)):
        raise ModelError(
            f"The prior on {name} has shape {given}, but must be a single distribution or number"
            + (f", or have shape {shape}." if shape else ", here and beside a single element's.")
        )


def _entry(declared: Declared, given: Mapping[str, Any], contrasts: Contrasts | None) -> Entry:
    labels = declared.labels
    own = [i for i, label in enumerate(labels) if label in given and label != declared.name]
    rest = tuple(sorted(set(range(len(labels))) - set(own)))
    rules, elements = [], []
    if own and rest and isinstance(declared.parameter, Correlations):
        raise ModelError(f"Give {declared.name} one prior, or give one to each of its elements.")
    if rest or not own:
        if declared.name in given:
            seen = tuple(len(axis) for axis in declared.axes if axis is not None)
            _check_shape(declared.name, given[declared.name], () if own else seen)
            rules.append(_given_rule(declared.name, given[declared.name], declared))
        elif contrasts and rest:
            rules.append(Spherical(declared.parameter.prior, *contrasts.among(rest)))
        elif isinstance(declared.parameter, Correlations):
            rules.append(Lkj(declared.parameter.prior, declared.parameter.blocks))
        else:
            default = declared.parameter.prior
            rule = _usual_rule if is_written_out(default) else _default_rule
            rules.append(rule(declared.name, default))
        elements.append(rest)
    for index in own:
        _check_shape(labels[index], given[labels[index]], ())
        rules.append(_given_rule(labels[index], given[labels[index]], declared))
        elements.append((index,))
    start = _start(declared.parameter)
    return Entry(declared.key, declared.role, declared.shape, tuple(rules), tuple(elements), start)


def build_entries(
    declared: Sequence[Declared], given: Mapping[str, Any], contrasts: Mapping[str, Contrasts]
) -> tuple[Entry, ...]:
    """`given` holds normalised priors, under whole names or the names of single elements."""
    known = list(dict.fromkeys(name for item in declared for name in [item.name, *item.labels]))
    for name in given:
        if name in known:
            continue
        walks = {item.key for item in declared if item.role != "whole"}
        raise ModelError(
            f"The model has no parameter {name!r} to take a prior. "
            + choices(name, known + sorted(walks))
        )
    return tuple(_entry(item, given, contrasts.get(item.key)) for item in declared)


def in_force(declared: Sequence[Declared], given: Mapping[str, Any]) -> dict[str, Any]:
    """The priors as the user sees them: as given, or else the defaults."""
    shown: dict[str, Any] = {}
    for item in declared:
        if item.labels and not all(label in given for label in item.labels):
            prior = item.parameter.prior
            is_fixed = isinstance(prior, int | float)
            shown[item.name] = prior if is_fixed else DefaultPrior(prior, item.parameter.quantity)
        shown.update({name: given[name] for name in [item.name, *item.labels] if name in given})
    return shown
