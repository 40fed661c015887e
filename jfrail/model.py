"""The model that users hold."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jfrail.assembly import evaluate, names, posterior, user_params
from jfrail.assembly.setup import Setup, assemble
from jfrail.assembly.target import Density
from jfrail.baseline import Baseline
from jfrail.design import build_design
from jfrail.errors import ModelError, warn
from jfrail.fitted import Fit
from jfrail.frailty import Frailty
from jfrail.link import Link
from jfrail.parameters.build import in_force
from jfrail.posterior.text import model_text
from jfrail.sampling.options import checked_options
from jfrail.simulation.methods import SimulationMethods
from jfrail.tables import as_table

if TYPE_CHECKING:
    from jfrail.optimum import Optimum

Data = pd.DataFrame | str | os.PathLike[str]

_logdensity = jax.jit(Density.logdensity)


class Model(SimulationMethods):
    """A shared-frailty model of one data set.

    `data` is a pandas or Polars frame, a file's path or a bundled data set's name. `frailty`,
    `baseline` and `link` are names or objects. `priors` maps a parameter's name, or one
    element such as "coef[age]", to a NumPyro distribution, to text such as "Normal(0, 1)", or
    to a number, which fixes it. `missing="drop"` drops incomplete rows and says how many.
    """

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        frailty: str | Frailty = "gamma",
        baseline: str | Baseline = "weibull",
        link: str | Link = "log",
        priors: Mapping[str, Any] | None = None,
        missing: str = "raise",
    ) -> None:
        parts = (
            names.resolve_frailty(frailty),
            names.resolve_baseline(baseline),
            names.resolve_link(link),
        )
        design = build_design(formula, as_table(data), missing=missing)
        self._setup: Setup = assemble(design, *parts, priors)
        self._given = dict(priors or {})
        self._warned_of_float32 = False
        for note in self._setup.notes:
            warn(note)

    @property
    def clusters(self) -> pd.Index:
        """The clusters' labels, sorted."""
        return self._setup.design.clusters

    @property
    def coef_names(self) -> list[str]:
        return list(self._setup.design.coef_names)

    @property
    def priors(self) -> dict[str, Any]:
        """The priors in force. A default says which unit-free quantity it sits on."""
        return in_force(self._setup.declared, {k: self._given[k] for k in self._setup.given})

    def log_likelihood(self, params: Mapping[str, Any]) -> np.ndarray:
        """One value for each cluster, in the order of `clusters`, constants included."""
        working = evaluate.to_working(self._setup, params)
        values = evaluate.cluster_log_likelihood(self._setup, working)
        if np.isnan(values).any():
            warn("The log likelihood is undefined (NaN): a parameter is at the edge of its range.")
        return values

    def logdensity(self, position: Array) -> Array:
        """The log posterior density of a flat unconstrained vector, Jacobian included.

        Like `constrain` and `unconstrain` it is pure JAX, in the caller's precision.
        """
        density = Density(self._setup.space, self._setup.likelihood)
        return _logdensity(density, self._position(position), {})

    def constrain(self, position: Array) -> dict[str, Array]:
        """The parameters at a position."""
        working = self._setup.space.forward(self._position(position))[0]
        return user_params.to_user(self._setup, working)

    def unconstrain(self, params: Mapping[str, Any]) -> Array:
        """The position of some parameters."""
        self._check_precision()
        space = self._setup.space
        return space.inverse(space.complete(user_params.with_strata_axis(self._setup, params)))

    def _check_precision(self) -> None:
        if not jax.config.jax_enable_x64 and not self._warned_of_float32:
            self._warned_of_float32 = True
            warn(
                "JAX is computing in float32, which loses digits on large data. For float64, "
                "call jax.config.update('jax_enable_x64', True) first."
            )

    def _position(self, position: Array) -> Array:
        self._check_precision()
        position, size = jnp.asarray(position, float), self._setup.space.size
        if position.shape != (size,):
            raise ModelError(f"A position has shape ({size},) here, not {position.shape}.")
        return position

    def sample(
        self,
        chains: int = 4,
        draws: int = 1000,
        warmup: int | None = None,
        seed: int = 0,
        sampler: str = "auto",
        chain_method: str = "auto",
        progress: bool | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        *,
        target_accept: float | None = None,
        precision: str = "float64",
    ) -> Fit:
        """Draw from the posterior. The same seed gives the same draws.

        `sampler` is "auto", "hmc" or "nuts", and `chain_method` "auto", "threads", "vmap" or
        "devices". Left at None, `warmup` and `target_accept` follow the evidence of the run,
        and `progress` shows a bar on a terminal. With `checkpoint`, a file's path, a run that
        was stopped goes on from where it was.
        """
        options = checked_options(
            chains, draws, warmup, seed, sampler, chain_method, target_accept, precision, progress
        )
        result = Fit(posterior.sample(self._setup, options, checkpoint))
        result._warn()
        return result

    def mle(self) -> "Optimum":
        """Maximum likelihood. Fixed parameters stay fixed; all other priors are ignored."""
        from jfrail.optimum import optimise

        return optimise(self._setup, with_prior=False)

    def map(self) -> "Optimum":
        """The maximum of the likelihood times the priors' densities, with no Jacobian."""
        from jfrail.optimum import optimise

        return optimise(self._setup, with_prior=True)

    def __repr__(self) -> str:
        return model_text(self._setup)


def fit(
    formula: str,
    data: Data,
    *,
    frailty: str | Frailty = "gamma",
    baseline: str | Baseline = "weibull",
    link: str | Link = "log",
    priors: Mapping[str, Any] | None = None,
    missing: str = "raise",
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    seed: int = 0,
    sampler: str = "auto",
    chain_method: str = "auto",
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    target_accept: float | None = None,
    precision: str = "float64",
) -> Fit:
    """`Model(...).sample(...)` in one call."""
    model = Model(
        formula, data, frailty=frailty, baseline=baseline, link=link, priors=priors, missing=missing
    )
    return model.sample(
        chains,
        draws,
        warmup,
        seed,
        sampler,
        chain_method,
        progress,
        checkpoint,
        target_accept=target_accept,
        precision=precision,
    )
