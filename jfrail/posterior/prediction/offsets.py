"""What the normal effects add to a subject's log hazard: a known part, and a normal one."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jfrail.core.compiling import program
from jfrail.core.parts import Params
from jfrail.data.design import Covariates
from jfrail.density.bound import BoundModel
from jfrail.density.effects.build import Levels
from jfrail.density.effects.model import Effects
from jfrail.density.effects.term import NormalEffects

KNOWN = "known_offset"
"""Shaped (draw, member, query): the sum of the effects that are conditioned on."""
SPREAD = "offset_sd"
"""Shaped (draw, query): the sd of the normal offset that the members share."""
APART = "offset_loading"
"""Shaped (draw, member, query): where they differ, the factors on a second standard normal."""


@program
def _roots(terms: tuple[NormalEffects, ...], draws: Params) -> list[Array]:
    return [jax.vmap(term.root)(draws) * term.typical**0.5 for term in terms]


def roots_of(effects: Effects, draws: Params) -> list[Float[np.ndarray, "draw column column"]]:
    """For each grouping, a square root of the covariance of a new level's effects."""
    names = [f"effects.{name}" for name in effects.parameters]
    terms = tuple(term.replace(basis=None) for term in effects.terms)
    return _roots(terms, {name: draws[name] for name in names})


class Offsets:
    """It gathers on the host, so that no program is handed every level's draws."""

    def __init__(self, effects: Effects, draws: Params, conditions: bool) -> None:
        """If it `conditions`, it does so on each level that is not negative."""
        self._terms, self._conditions = effects.terms, conditions
        self._values = [np.asarray(draws[key]) for key in effects.keys]
        self._roots = roots_of(effects, draws)

    def of(self, members: Sequence[Covariates], draws: np.ndarray) -> dict[str, np.ndarray]:
        """Two members share a new level where their codes for it are equal."""
        assert members[0].z is not None, "Normal effects cannot be integrated out without z."
        shape = (len(members[0].z), len(self._terms))
        level = np.stack([np.full(shape, -1) if x.level is None else x.level for x in members])
        is_known, found = (level >= 0) & self._conditions, {}
        if is_known.any():
            parts = zip(members, level, is_known, strict=True)
            found[KNOWN] = np.stack([self._known(*part, draws) for part in parts], axis=1)
        if is_known.all():
            return found
        first = self._loadings(members[0], ~is_known[0], draws)
        is_shared = level[0] == level[-1]
        if is_shared.all() and np.all(members[0].z == members[-1].z):
            return found | {SPREAD: _length(first)}
        shared, own = (
            self._loadings(members[-1], ~is_known[-1] & mask, draws)
            for mask in (is_shared, ~is_shared)
        )
        first, second = np.dstack([first, np.zeros_like(own)]), np.dstack([shared, own])
        # What is independent of the difference between the two offsets is common to both.
        direction = (second - first) / _length(second - first).clip(min=1e-300)[..., None]
        apart = np.stack([np.sum(x * direction, axis=-1) for x in (first, second)], axis=1)
        return found | {SPREAD: _length(first - apart[:, 0, :, None] * direction), APART: apart}

    def _known(
        self, member: Covariates, level: np.ndarray, is_known: np.ndarray, draws: np.ndarray
    ) -> Float[np.ndarray, "draw query"]:
        total = np.zeros((len(draws), len(level)))
        for term, values in zip(self._terms, self._values, strict=True):
            own = values[draws[:, None], level[None, :, term.index].clip(min=0)]
            total += np.einsum("dqc,cq->dq", own, term.design(member) * is_known[:, term.index])
        return total

    def _loadings(
        self, member: Covariates, is_new: np.ndarray, draws: np.ndarray
    ) -> Float[np.ndarray, "draw query column"]:
        """The factors on the independent standard normal scores of its new levels."""
        pairs = zip(self._terms, self._roots, strict=True)
        return np.dstack([(t.design(member) * is_new[:, t.index]).T @ r[draws] for t, r in pairs])


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...c,...c->...", vectors, vectors))


def with_own_levels(bound: BoundModel) -> tuple[BoundModel, dict[str, np.ndarray]]:
    """The model with only the levels that its rows have, and which those are, by `term.key`."""
    covariates = bound.design.covariates
    if covariates.level is None:
        return bound, {}
    terms, codes, kept = [], [], {}
    for term, level in zip(bound.effects.terms, covariates.level.T, strict=True):
        used, own = np.unique(level, return_inverse=True)
        # Round numbers of levels let blocks of clusters share a compilation.
        kept[term.key] = np.resize(used, min(term.count, 1 << (len(used) - 1).bit_length()))
        terms.append(term.replace(count=len(kept[term.key]), basis=None))
        codes.append(own)
    design = replace(bound.design, covariates=replace(covariates, level=np.column_stack(codes)))
    return replace(bound, design=design, levels=Levels(effects=Effects(terms))), kept
