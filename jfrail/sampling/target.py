"""What the sampler needs to know of a posterior."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jfrail.core.arrays import namespace
from jfrail.core.parts import Part

Latent = dict[str, Any]
"""Unknowns that gradient steps cannot move, such as the places of change points."""


class Metric(NamedTuple):
    """`factor @ factor.T` stands for the posterior covariance."""

    factor: Any
    inverse: Any


def times(rows: Any, matrix: Any) -> Any:
    """`rows @ matrix`, where the matrix is the identity beyond its own size."""
    if (size := len(matrix)) == rows.shape[-1]:
        return rows @ matrix
    return namespace(rows, matrix).concatenate([rows[..., :size] @ matrix, rows[..., size:]], -1)


class Target(Part):
    """A log density of a flat position, and any moves to make between gradient steps."""

    size: int
    """Of the position."""
    latent: Latent = {}
    """Where the moves start."""

    @property
    def has_moves(self) -> bool:
        return bool(self.latent)

    @property
    def dense_size(self) -> int:
        """How many coordinates come first and have a metric. The rest are near standard normal."""
        return self.size

    @property
    def is_transported(self) -> bool:
        return self.dense_size < self.size

    @property
    def is_plain(self) -> bool:
        """Whether the Gaussian at its mode might stand for all of it."""
        return not (self.has_moves or self.is_transported)

    @property
    def coordinate_count(self) -> int:
        return self.size

    def own_search(self, offsets: Array) -> Any:
        """Its `Modes` from these offsets, if finding them takes a transport that it must learn."""
        return None

    def blank_transport(self) -> Any:
        """Shaped as what `own_search` learns."""
        return None

    def through(self, transport: Any) -> "Target":
        """The same posterior, in the coordinates that a learnt transport gives it."""
        return self

    def logdensity(self, position: Array, latent: Latent) -> Float[Array, ""]:
        raise NotImplementedError

    def guide(self) -> "Target | None":
        """A cheaper target whose gradient may steer leapfrog. This one still judges each path."""
        return None

    def start(self, at_priors: bool = False) -> Array:
        """Where to seek the mode from. A prior at odds with the data adds a mode of its own."""
        return jnp.zeros(self.size)

    def record(self, position: Array, latent: Latent) -> dict[str, Array]:
        """What to keep of a draw."""
        return {"position": position}

    def kept(self, latent: Latent) -> Latent:
        """The part of `latent` that `record`, `coordinates` and `watched` read."""
        return latent

    def move(
        self, key: Array, position: Array, latent: Latent, roughly: Array | bool = False
    ) -> tuple[Array, Latent, dict[str, Array]]:
        """Leave the posterior as it is, and count (accepted, proposed) for each kind of move.

        Early in warm-up it is enough to do so `roughly`, if that leaves a bad start sooner.
        """
        return position, latent, {}

    def coordinates(self, position: Array, latent: Latent) -> Array:
        """Quantities whose meaning no move changes. Warm-up learns their covariance."""
        return position

    def metric_given(self, latent: Latent, learnt: Metric) -> Metric:
        """From the covariance of the coordinates to that of the position, given `latent`."""
        return learnt

    def watched(self, position: Array, latent: Latent) -> Array | None:
        """Further quantities, besides the coordinates, on which to judge the mixing."""
        return None
