"""What a part supplies if it has unknowns that a gradient cannot move."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from jfrail.core.parts import Params, Part
from jfrail.data.design import Design
from jfrail.density.data import Data
from jfrail.density.likelihood import Likelihood
from jfrail.density.parameters.map import ParameterMap
from jfrail.sampling.target import Latent, Metric

Tallies = dict[str, Array]
"""For each kind of proposal, how many were accepted and how many made."""


class Move(Part):
    """A kernel on such unknowns, for one data set. The sampler's state holds them as `Latent`."""

    derived: tuple[str, ...] = ()
    """What `decode` adds only to spare the likelihood some work. Any step outdates it."""

    def init(self) -> Latent:
        raise NotImplementedError

    def step(
        self,
        key: Array,
        parameter_map: ParameterMap,
        likelihood: Likelihood,
        position: Array,
        params: Params,
        roughly: Array | bool,
    ) -> tuple[Array, Params, Tallies]:
        """Leaves the posterior as it is; or only `roughly`, if that ends warm-up sooner."""
        raise NotImplementedError

    def decode(self, likelihood: Likelihood, params: Params, latent: Latent) -> tuple[Params, Any]:
        """The unknowns as the likelihood reads them, and the log prior of their latent form."""
        raise NotImplementedError

    def encode(self, likelihood: Likelihood, params: Params) -> Latent:
        raise NotImplementedError

    def restricted(self, position: Array, latent: Latent) -> tuple[Array, Any]:
        """The position without what the unknowns leave idle, and the log density that is owed."""
        return position, 0.0

    def record(self, latent: Latent) -> Latent:
        """What a draw keeps of them."""
        return {}

    def coordinates(self, position: Array, latent: Latent) -> Array:
        """Quantities whose meaning this move does not change, `extra_coordinates` more in all."""
        return position

    extra_coordinates = 0

    def metric_given(self, latent: Latent, learnt: Metric) -> Metric:
        """From the covariance of those quantities to that of the position."""
        return learnt

    def watched(self, position: Array, latent: Latent) -> list[Array]:
        """Further quantities on which to judge the mixing."""
        return []


class Unknowns(Part):
    """Such unknowns as part of a model. Its methods take NumPy or JAX arrays."""

    prefix = ""
    """Of the outcome that they belong to, if there are several."""
    names: tuple[str, ...] = ()
    """Those that are parameters. Any others only help the sampler, and can be integrated out."""
    default_priors: Mapping[str, Any] = {}
    """Of the priors that these unknowns read, and the position does not."""
    varying: tuple[str, ...] = ()
    """Parameters whose elements mean something else in each draw."""
    pools_strata = False
    """Whether the moves measure every stratum's baseline in one unit."""
    no_optimum = no_evidence = ""
    """Why there is none, if so."""

    def __init__(self, part: Any, design: Design, prefix: str = "") -> None:
        """The table sets where moves start and what is reported, and never the density."""

    def with_priors(self, given: Mapping[str, Any]) -> "Unknowns":
        """Refuses priors that do not suit."""
        return self

    def move(
        self, parameter_map: ParameterMap, data: Sequence[Data], likelihood: Likelihood
    ) -> Move:
        raise NotImplementedError

    def log_prior(
        self, parameter_map: ParameterMap, position: Array, centred: Params
    ) -> tuple[Array, Any]:
        """The position without what they leave idle, and what they add to its log prior."""
        return position, 0.0

    def draw(self, variate: Callable[[str, Any], Array]) -> Params:
        """Centred parameters from the prior. `variate(name, distribution)` makes each draw."""
        return {}

    def to_user(self, centred: Params) -> Params:
        return {}

    def from_user(self, params: Params, xp: Any) -> tuple[Params, Params]:
        """The user's parameters less these, and these in their centred form."""
        return params, {}

    def check_values(self, params: Params) -> None:
        """Refuse plain numbers that are impossible."""

    def adopted(self, draws: Params) -> Params:
        """The user's draws of these unknowns, where another sampler's need mending or refusing."""
        return {}

    def in_use(self, name: str, draws: Params) -> np.ndarray | None:
        """For each draw, which elements of the prior `name` they do not leave idle."""
        return None

    def log_priors(self, draws: Params) -> dict[str, tuple[np.ndarray, float]]:
        """For each of `default_priors`, its log density at the draws, and the highest possible."""
        return {}

    def notes(self, design: Design) -> list[str]:
        return []

    def summary_rows(self, params: Params, strata: Sequence[Any] | None) -> dict[str, Any]:
        """From draws of the user's parameters, the rows that stand in place of `varying`."""
        return {}

    def cautions(self, pooled: Params) -> list[str]:
        return []

    def problems(self, acceptance: Mapping[str, float]) -> list[str]:
        """Reasons not to trust the draws."""
        return []
