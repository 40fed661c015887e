"""All of a model's normal effects. Most models have none, and then nothing here does anything."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.arrays import is_traced
from jfrail.core.errors import ModelError
from jfrail.core.parts import Parameter, Params, Part
from jfrail.density.effects.term import NormalEffects


class Parent(NamedTuple):
    """Where each level of a grouping lies in a coarser one. It guides the sampler, and no more."""

    level: Any
    share: Any
    """Of the level's rows that lie there."""


class Effects(Part):
    def __init__(
        self,
        terms: Sequence[NormalEffects] = (),
        within: Sequence[int] = (),
        parents: Sequence[Parent | None] = (),
    ) -> None:
        self.terms, self.parents = tuple(terms), tuple(parents)
        self.within = tuple(within)
        """For each term, the one that it is nested in, or -1."""

    @property
    def parameters(self) -> dict[str, Parameter]:  # type: ignore[override]
        return {f"{t.group}.{name}": own for t in self.terms for name, own in t.parameters.items()}

    @property
    def keys(self) -> list[str]:
        return [term.key for term in self.terms]

    @property
    def size(self) -> int:
        return sum(math.prod(term.shape) for term in self.terms)

    def split(self, flat: Array) -> list[Array]:
        """The last axis, as an array of each term's `shape`."""
        ends = [0, *itertools.accumulate(math.prod(term.shape) for term in self.terms)]
        return [
            flat[..., start:stop].reshape(*flat.shape[:-1], *term.shape)
            for term, (start, stop) in zip(self.terms, itertools.pairwise(ends), strict=True)
        ]

    def from_scores(self, params: Params, scores: Array) -> tuple[dict[str, Array], Any]:
        """The effects, and the log prior density of their scores."""
        pairs = zip(self.terms, self.split(scores), strict=True)
        return {term.key: term.from_scores(params, own) for term, own in pairs}, log_normal(scores)

    def to_scores(self, params: Params) -> list[Array]:
        return [term.to_scores(params).ravel() for term in self.terms]

    def draw(self, params: Params, variate: Callable[[str, Any], Array]) -> dict[str, Array]:
        """`variate(name, distribution)` makes each draw."""
        found = {}
        for term in self.terms:
            from numpyro.distributions import Normal

            scores = variate(term.key, Normal(0.0, 1.0).expand(term.shape).to_event())
            found[term.key] = term.from_scores(params, scores)
        return found

    def from_user(self, params: Params, xp: Any) -> tuple[Params, dict[str, Any]]:
        """The user's parameters less the effects, and any effects that they hold."""
        found = {}
        for term in (term for term in self.terms if term.key in params):
            value, shape = xp.asarray(params[term.key], float), (term.count, len(term.columns))
            if value.shape != shape and (*value.shape, 1) != shape:
                raise ModelError(
                    f"{term.key} has shape {value.shape}, but needs {shape}: a row for each level "
                    f"of {term.group}, and the columns {list(term.columns)}."
                )
            if not is_traced(value) and not np.isfinite(value).all():
                raise ModelError(f"{term.key} must be finite.")
            found[term.key] = value.reshape(shape)
        return {name: value for name, value in params.items() if name not in found}, found


def log_normal(scores: Array) -> Any:
    return -(jnp.sum(scores**2) + scores.size * math.log(math.tau)) / 2 if scores.size else 0.0
