"""What the normal effects add to a subject's log hazard."""

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jfrail.core.compiling import program
from jfrail.core.parts import Params
from jfrail.density.effects.model import Effects
from jfrail.density.effects.term import NormalEffects


@program
def _roots(terms: tuple[NormalEffects, ...], draws: Params) -> list[Array]:
    return [jax.vmap(term.root)(draws) * term.typical**0.5 for term in terms]


def roots_of(effects: Effects, draws: Params) -> list[Float[np.ndarray, "draw column column"]]:
    """For each grouping, a square root of the covariance of a new level's effects."""
    names = [f"effects.{name}" for name in effects.parameters]
    terms = tuple(term.replace(basis=None) for term in effects.terms)
    return _roots(terms, {name: draws[name] for name in names})
