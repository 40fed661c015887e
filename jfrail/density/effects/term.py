"""The normal effects of one grouping, as a term of the linear predictor with its own prior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfrail.core.arrays import namespace, sum_by
from jfrail.core.errors import ModelError
from jfrail.core.parts import POSITIVE, UNIT_INTERVAL, Parameter, Params, Prior
from jfrail.data.design import Grouping
from jfrail.data.design.groupings import INTERCEPT
from jfrail.density.effects.basis import Basis
from jfrail.density.parameters.correlation import cholesky, correlations_of
from jfrail.density.terms import Term
from jfrail.effects.base import Covariance

_SD = Prior("HalfStudentT", (3.0, 1.0))
_SHARE = Parameter(UNIT_INTERVAL, Prior("Uniform", (0.0, 1.0)))


class Membership(NamedTuple):
    level: Any
    """One past the last stands for a level whose effects are taken as 0."""
    slopes: Any
    """Shaped (column, row), without the intercept's."""


class NormalEffects(Term):
    """z'u for the row's level. `params` holds u, shaped (level, column), under `self.key`."""

    is_random = True

    def __init__(
        self, grouping: Grouping, index: int, first: int, covariance: Covariance, unit: np.ndarray
    ) -> None:
        """`index` and `first` say where it is among a row's levels and columns."""
        self.group, self.columns, self.blocks = grouping.name, grouping.terms, grouping.blocks
        self.index, self.first, self.count = index, first, len(covariance.levels)
        self.unit = unit
        """For each column, the effect that moves a typical row's log hazard by 1."""
        self.has_share, self.typical = covariance.has_share, np.asarray(covariance.typical)
        self.basis = Basis(covariance.sets, self.has_share) if covariance.sets else None

    @property
    def key(self) -> str:
        return self.name_of("values")

    @property
    def outline(self) -> Any:
        return self.count, len(self.columns)

    def name_of(self, short: str) -> str:
        return f"effects.{self.group}.{short}"

    @property
    def shape(self) -> tuple[int, int]:
        """Of the independent standard normal scores behind the effects: (column, axis)."""
        return len(self.columns), self.count if self.basis is None else len(self.basis.variances)

    @property
    def parameters(self) -> dict[str, Parameter]:  # type: ignore[override]
        has_slopes = self.columns != (INTERCEPT,)
        sd = Parameter(
            POSITIVE,
            _SD,
            unit=lambda params, scales: self.unit,
            quantity="the sd, times the spread of a slope's covariate" if has_slopes else "",
            size=len(self.columns),
            start=0.4,
            labels=self.columns,
        )
        correlation = correlations_of(self.columns, self.blocks)
        found = {"sd": sd, "correlation": correlation, "spatial_share": self.has_share and _SHARE}
        return {name: parameter for name, parameter in found.items() if parameter}

    def encode(self, covariates: Any) -> Any:
        if covariates.level is None:
            return None
        level = covariates.level[:, self.index]
        level = namespace(level).where(level < 0, self.count, level).astype(np.int32)
        return Membership(level, self.design(covariates)[self.columns[0] == INTERCEPT :])

    def design(self, covariates: Any) -> Any:
        """z, shaped (column, row)."""
        return covariates.z[:, self.first : self.first + len(self.columns)].T

    def _effects_in(self, params: Params) -> Float[Array, "column level"]:
        if self.key not in params:
            raise ModelError(
                f"params lacks {self.key}, shaped (level, term) = ({self.count}, "
                f"{len(self.columns)}). The likelihood is conditional on the normal effects."
            )
        return jnp.asarray(params[self.key]).T

    def value(self, params: Params, columns: Any) -> Array:
        effects = jnp.pad(self._effects_in(params), [(0, 0), (0, 1)])
        if not isinstance(columns, Membership):
            return jnp.sum(effects[..., None] * columns, axis=(0, 1))
        weights = [1.0] * (len(effects) - len(columns.slopes)) + list(columns.slopes)
        own = (
            column.at[columns.level].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for column in effects
        )
        first, *others = (value * weight for value, weight in zip(own, weights, strict=True))
        return sum(others, first)

    def averaged(self, columns: Any, weights: Any) -> Any:
        """Each effect's weight, shaped (column, level, 1)."""
        xp = namespace(weights, *columns)
        each = xp.vstack([weights, columns.slopes * weights[None]])[-len(self.columns) :]
        return sum_by(columns.level, each.T, self.count + 1).T[..., None]

    def root(self, params: Params) -> Float[Array, "column column"]:
        """The Cholesky factor of the covariance of one level's effects."""
        correlation = params.get(self.name_of("correlation"), ())
        return jnp.asarray(params[self.name_of("sd")])[:, None] * cholesky(correlation, self.blocks)

    def scale(self, params: Params) -> Float[Array, " axis"]:
        """The standard deviation along each axis of the basis, when the sd is 1."""
        assert self.basis is not None
        share = params[self.name_of("spatial_share")] if self.has_share else 1.0
        return jnp.sqrt(1 - share + share * self.basis.variances)

    def from_scores(self, params: Params, scores: Float[Array, "column axis"]) -> Array:
        coefs = jnp.matmul(self.root(params), scores, precision="highest")
        return (
            coefs if self.basis is None else self.basis.values(coefs * self.scale(params)[None])
        ).T

    def to_scores(self, params: Params) -> Float[Array, "column axis"]:
        coefs = self._effects_in(params)
        if self.basis is not None:
            coefs = self.basis.projected(coefs) / self.scale(params)[None]
        return jax.scipy.linalg.solve_triangular(self.root(params), coefs, lower=True)

    def drawn(self, params: Params, key: Array) -> dict[str, Array]:
        if self.key in params:
            return {}
        return {self.key: self.from_scores(params, jax.random.normal(key, self.shape))}
