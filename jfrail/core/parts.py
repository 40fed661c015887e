"""What frailties and baselines have in common: declared parameters, and being pytrees."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array

Params = Mapping[str, Any]
"""Arrays by name: JAX's inside a compiled program, and NumPy's on the way in."""


EDITION = 2
"""Of the default priors. A stored fit, checkpoint or study keeps the one that it began with."""


def part_params(params: Params, part: str) -> dict[str, Any]:
    """The parameters of "frailty" or "baseline", under their short names."""
    prefix = part + "."
    return {name[len(prefix) :]: value for name, value in params.items() if name.startswith(prefix)}


def outcome_params(params: Params, prefix: str) -> Params:
    """With one outcome's parameters also under the names that they would have alone."""
    return {**params, **part_params(params, prefix[:-1])} if prefix else params


def draw_count(draws: Params) -> int:
    """Of parameters that are stacked on one leading axis."""
    return len(next(iter(draws.values())))


class Support(NamedTuple):
    """The open interval in which a parameter lies."""

    lower: float = -math.inf
    upper: float = math.inf


REAL = Support()
POSITIVE = Support(0.0)
UNIT_INTERVAL = Support(0.0, 1.0)


class Scales(NamedTuple):
    """The data's own scales, by which default priors are made free of the time unit."""

    time: Any
    """A typical time of an event."""
    rate: Any
    """Events per unit of time at risk."""
    horizon: Any
    """The largest finite time in the data."""
    middle: Any = math.nan
    """The mean time of an event, which unlike `time` moves in step with the clock's origin."""
    width: Any = math.nan
    """About the standard deviation of the event times, and never 0."""


@dataclass(frozen=True)
class Prior:
    """A NumPyro distribution written as data, such as `Prior("Normal", (0.0, 1.0))`.

    It can be stored, and declaring one neither imports NumPyro nor compiles anything.
    """

    family: str
    arguments: tuple[Any, ...]

    def __repr__(self) -> str:
        return f"{self.family}({', '.join(map(_as_text, self.arguments))})"


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    return np.array2string(np.asarray(value), separator=", ", formatter={"all": "{:g}".format})


def _flatten_prior(prior: Prior) -> tuple[tuple[Any, ...], Any]:
    # Plain numbers, as a default's are, get compiled in. A user's have become arrays.
    is_plain = all(type(value) is float for value in prior.arguments)
    return (
        ((), (prior.family, prior.arguments)) if is_plain else (prior.arguments, (prior.family, ()))
    )


jax.tree_util.register_pytree_node(
    Prior, _flatten_prior, lambda static, leaves: Prior(static[0], (*static[1], *leaves))
)


@dataclass(frozen=True)
class Walk:
    """A prior on a positive vector: its first element, and the ratios of neighbours."""

    first: Prior
    step: Prior


@dataclass(frozen=True)
class Parameter:
    """One parameter of a family: `value = origin + unit * unit-free value`.

    The sampler moves the unit-free value, and the default prior is a prior on it.
    `unit` and `origin` receive the family's parameters declared before this one. A baseline's
    are worked out for each stratum, from that stratum's scales.
    """

    support: Support
    prior: Any
    """The default: a `Prior`, a NumPyro distribution, a `Walk`, or a number to fix it."""
    unit: Callable[[Params, Scales], Any] | None = None
    origin: Callable[[Params, Scales], Any] | None = None
    quantity: str = ""
    """The unit-free value in words, where `unit` or `origin` is given."""
    size: int | None = None
    """The length of a vector parameter, which takes the last axis."""
    multiplier: bool = False
    """Scaling every parameter so marked by c scales the hazard by c."""
    start: float | None = None
    """Where searches begin, unit-free; by default 0, 1 or the middle of the support."""
    labels: tuple[str, ...] | None = None
    """What a vector's elements are called; by default their positions."""
    _first_edition: "Parameter | None" = field(default=None, repr=False)

    def formerly(self, **fields: Any) -> "Parameter":
        """Say how the first edition of the defaults differed."""
        return replace(self, _first_edition=replace(self, **fields))

    def in_edition(self, edition: int) -> "Parameter":
        return self._first_edition or self if edition == 1 else self


class Part:
    """A piece of a model, such as a family of frailties or baselines.

    Every subclass is a JAX pytree. Attributes that are dicts or that hold arrays or other
    parts are passed to compiled programs as data; all others must be hashable, and are
    compiled in.
    """

    name: ClassVar[str]
    parameters: Mapping[str, Parameter] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.name = vars(cls).get("name", cls.__name__)
        jax.tree_util.register_pytree_node(cls, _flatten, lambda *tree: _rebuild(cls, *tree))

    def replace(self, **attributes: Any) -> Self:
        """A copy with some attributes set."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **attributes)
        return copy

    def settings(self) -> dict[str, Any]:
        """Constructor arguments, as JSON data, that build this part again exactly."""
        return {}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in self.settings().items())
        return f"{type(self).__name__}({arguments})"


_Layout = tuple[tuple[str, ...], tuple[tuple[str, Any], ...]]


_DATA = (np.ndarray, Part, dict)
_PLAIN = frozenset({type(None), bool, int, float, str, type})


def _holds_data(value: Any) -> bool:
    # A sweep flattens every replicate's model, so the usual values do without JAX's walk.
    if type(value) in _PLAIN:
        return False
    if isinstance(value, np.ndarray | Part):
        return True
    if type(value) is tuple:
        return any(map(_holds_data, value))
    leaves = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Part))
    return any(isinstance(leaf, np.ndarray | Part | Array) for leaf in leaves)


def _flatten(part: Part) -> tuple[list[Any], _Layout]:
    # JAX rebuilds trees around placeholders, which must flatten as the arrays did.
    traced, names, data, static = vars(part).get("_traced", ()), [], [], []
    for name, value in sorted(vars(part).items()):
        if name in traced or isinstance(value, _DATA) or _holds_data(value):
            names.append(name)
            data.append(value)
        elif name != "_traced":
            static.append((name, value))
    return data, (tuple(names), tuple(static))


def _rebuild(cls: type[Part], layout: _Layout, leaves: Any) -> Part:
    part = object.__new__(cls)
    vars(part).update(layout[1], **dict(zip(layout[0], leaves, strict=True)), _traced=layout[0])
    return part
