"""Normal effects for a simulated table. Once drawn, they are an offset like any other."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jfrail.core.compiling import program
from jfrail.core.errors import ModelError
from jfrail.core.parts import Params
from jfrail.data.design.groupings import INTERCEPT
from jfrail.density.bound import Bound, BoundModel
from jfrail.density.effects.build import Levels
from jfrail.density.effects.term import NormalEffects

TRUE_EFFECT = "true_effect"
_POOL_SETS, _POOL_EFFECTS = 10_000, 1_000_000


@program
def _from_scores(term: NormalEffects, params: Params, scores: Array) -> Array:
    return jax.vmap(lambda own: term.from_scores(params, own))(scores)


def _sets(term: NormalEffects, params: Params, count: int, rng: np.random.Generator) -> np.ndarray:
    """So many draws, shaped (set, level, column); or the one set that `params` holds."""
    if term.key in params:
        return np.asarray(params[term.key])[None]
    law = {key: params[key] for key in map(term.name_of, term.parameters)}
    return np.asarray(_from_scores(term, law, rng.standard_normal((count, *term.shape))))


class DrawnEffects:
    """One set of effects for a table or, if `pooled`, many from which to take a population's."""

    def __init__(
        self, bound: Bound, params: Params, rng: np.random.Generator, pooled: bool = False
    ) -> None:
        self.sets = {
            term.group: _sets(term, params, _pool_size(term) if pooled else 1, rng)
            for term in bound.effects.terms
        }

    def chosen(self, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """For each group, which set each of so many units takes."""
        return {group: rng.integers(len(sets), size=count) for group, sets in self.sets.items()}

    def by_row(
        self, bound: BoundModel, chosen: Mapping[str, np.ndarray] | None = None, units: Any = None
    ) -> dict[str, np.ndarray]:
        """A column for each column of one outcome's z. `units` has each row's unit."""
        level, columns = bound.design.covariates.level, {}
        for term in bound.effects.terms:
            assert level is not None
            which = 0 if chosen is None else chosen[term.group][units]
            own = self.sets[term.group][which, level[:, term.index]]
            for name, values in zip(term.columns, own.T, strict=True):
                columns[f"{TRUE_EFFECT}_{term.group}" + f"[{name}]" * (name != INTERCEPT)] = values
        return columns


def _pool_size(term: NormalEffects) -> int:
    return int(np.clip(_POOL_EFFECTS // (term.count * len(term.columns)), 1, _POOL_SETS))


def given_effects(bound: BoundModel, by_row: Mapping[str, np.ndarray]) -> BoundModel:
    """The model with no normal effects whose offset holds these.

    Its programs do not depend on the number of levels, and so serve every table.
    """
    if not by_row:
        return bound
    covariates = bound.design.covariates
    offset = covariates.offset + np.sum(covariates.z * np.column_stack([*by_row.values()]), axis=1)
    covariates = replace(covariates, offset=offset, level=None, z=None)
    design = replace(bound.design, covariates=covariates, groupings=())
    return replace(bound, design=design, levels=Levels())


def without_effects(params: Params) -> dict[str, Any]:
    """What a model takes once it is given its effects."""
    return {key: value for key, value in params.items() if not key.startswith("effects.")}


def without_values(bound: Bound, params: Params) -> dict[str, Any]:
    """Less the effects themselves, but with the parameters of their law."""
    return {key: value for key, value in params.items() if key not in bound.effects.keys}


def refuse_values(bound: Bound, params: Any) -> None:
    for key in bound.effects.keys:
        if isinstance(params, Mapping) and key in params:
            raise ModelError(
                f"params holds {key}, but every data set of a design or a study has new effects, "
                "drawn from their sd. Leave it out. To simulate with effects that stay the same, "
                "use Model.simulate."
            )
