"""The addends of the linear predictor."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.parts import Params, Part


class Term(Part):
    """One addend. It serves fitted rows and new rows alike."""

    is_random = False

    @property
    def outline(self) -> Any:
        """What data must have been coded for, beyond their shapes."""
        return None

    def encode(self, covariates: Any) -> Any:
        """All that `value` reads, with rows on the last axis; None if the term adds nothing."""
        raise NotImplementedError

    def value(self, params: Params, columns: Any) -> Array:
        raise NotImplementedError

    def averaged(self, columns: Any, weights: Any) -> Any:
        """The columns of one row whose value is the weighted mean of all the rows' values."""
        return (columns @ weights)[..., None]

    def drawn(self, params: Params, key: Array) -> dict[str, Array]:
        """New values, from their law, for any random effects of its own that `params` lacks."""
        return {}


class FixedEffects(Term):
    """(x - centre)'β."""

    def __init__(self, centre: np.ndarray) -> None:
        self.centre = centre

    def encode(self, covariates: Any) -> Any:
        return (covariates.x - self.centre[None]).T

    def value(self, params: Params, columns: Any) -> Array:
        return jnp.matmul(params["coef"], columns, precision="highest")


class Offset(Term):
    def encode(self, covariates: Any) -> Any:
        return covariates.offset

    def value(self, params: Params, columns: Any) -> Array:
        return columns
