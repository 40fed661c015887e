"""The model that users hold."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jfrail.baseline import Baseline
from jfrail.core.arrays import is_traced
from jfrail.core.errors import JfrailWarning, warn
from jfrail.core.labels import prefix_of
from jfrail.core.parts import EDITION
from jfrail.data.design.joint import Request
from jfrail.data.design.several import read_design
from jfrail.density import evaluate
from jfrail.density.bound import Bound, BoundModel
from jfrail.density.data import together
from jfrail.density.identity import design_under
from jfrail.density.joint import bound_to
from jfrail.density.link import Link
from jfrail.density.pure import PureModel
from jfrail.frailty import Frailty
from jfrail.model import names
from jfrail.model.fit import Fit
from jfrail.posterior import draws as posterior
from jfrail.posterior.text import model_text
from jfrail.sampling.checkpoint import Checkpoint
from jfrail.sampling.options import Seed, checked_options, checked_seed

if TYPE_CHECKING:
    from jfrail.posterior.optimum import Optimum

Table: TypeAlias = pd.DataFrame | str | os.PathLike[str]


class Model:
    """A shared-frailty model of one data set.

    `data` is a pandas or Polars frame, a file's path or a bundled data set's name. `frailty`,
    `baseline` and `link` are names or objects. `priors` maps a parameter's name, or one
    element such as "coef[age]", to a NumPyro distribution, to text such as "Normal(0, 1)", or
    to a number, which fixes it. `missing="drop"` drops incomplete rows and says how many.
    Left out, `frailty` is gamma, or what a term such as `frailty.gaussian(id)` names. `effects`
    maps the group of a term such as `(1 | district)` to an object of `jf.effects`, which says how
    its levels are related.

    A dict of formulas gives several outcomes that share the frailty, and `data`, `baseline` and
    `link` may then be dicts with the same keys. `terminal` names the outcome, or several, that end
    the others. `transitions` instead gives the two states that each outcome joins. `subject` names
    the column of subjects, where the clusters hold several.
    """

    def __init__(
        self,
        formula: str | Mapping[str, str],
        data: Table | Mapping[str, Table],
        *,
        frailty: str | Frailty = names.DEFAULT_FRAILTY,
        baseline: str | Baseline | Mapping[str, Any] = "weibull",
        link: str | Link | Mapping[str, Any] = "log",
        priors: Mapping[str, Any] | None = None,
        missing: str = "raise",
        effects: Mapping[str, Any] | None = None,
        terminal: str | Sequence[str] | None = None,
        transitions: Mapping[str, Sequence[str]] | None = None,
        subject: str | None = None,
    ) -> None:
        structures = names.read_structures(effects)
        request = Request(formula, terminal, transitions, subject)
        design = read_design(request, data, missing, tuple(structures))
        frailty, priors = names.frailty_and_priors(design, frailty, priors)
        self._parts = (frailty, *names.baselines_and_links(design, baseline, link))
        self._model: Bound = bound_to(design, *self._parts, priors, structures=structures)
        self._given = dict(priors or {})
        self._warned_of_float32 = False
        for note in self._model.notes:
            warn(note)

    @property
    def clusters(self) -> pd.Index:
        """The clusters' labels, sorted."""
        return self._model.design.clusters

    @property
    def coef_names(self) -> list[str]:
        """With several outcomes, each follows its outcome's name and a dot."""
        designs = self._model.design.outcomes.items()
        return [prefix_of(name) + coef for name, own in designs for coef in own.coef_names]

    @property
    def priors(self) -> dict[str, Any]:
        """The priors in force. A default says which unit-free quantity it sits on."""
        return self._model.parameters.in_force({k: self._given[k] for k in self._model.given})

    def log_likelihood(self, params: Mapping[str, Any]) -> Any:
        """One value for each cluster, in the order of `clusters`, constants included."""
        values = evaluate.cluster_log_likelihood(
            self._model, evaluate.to_centred(self._model, params)
        )
        if is_traced(values):
            self._check_precision()
        elif np.isnan(values).any():
            warn("The log likelihood is undefined (NaN): a parameter is at the edge of its range.")
        return values

    def simulate(
        self,
        params: Mapping[str, Any],
        seed: Seed = 0,
        *,
        censoring: Any = None,
        censoring_rate: float | None = None,
        recurrent: bool | None = None,
        subject: str | None = None,
        visits: int | Sequence[float] | None = None,
        max_events: int = 1_000_000,
        frailties: bool = False,
    ) -> Any:
        """The model's table with new frailties and outcomes, which the same formula fits.

        `censoring` is a time, a distribution of the length of follow-up, or a list of one of
        each. `censoring_rate` adds exponential dropout, so that on average this share of
        subjects has no event. With neither, follow-up ends at the largest time in the data.

        Start-stop rows are taken as `recurrent` if subjects have rows after their events. Then
        the times at risk are kept and split at the new events; otherwise a subject's last row
        runs on until its one event or its censoring. `subject` names the column of subjects,
        where neither `entry()` nor `cluster()` does. More than `max_events` is an error.

        For an `Interval` outcome, `visits` lists the times of inspection or is their number (5):
        the last when follow-up ends, and the others at uniform times before that.

        `frailties=True` adds the frailties that were drawn, as the column `true_frailty`, and
        any normal effects, as `true_effect_<group>`. Each table has new effects, unless `params`
        holds them under `effects.<group>.values`.

        Several outcomes compete as `terminal` or `transitions` say, and a dict of tables gives a
        dict of tables. `censoring_rate` is then the share of subjects who reach no final state.
        """
        from jfrail.simulation.simulator import simulator_of

        rng = np.random.default_rng(checked_seed(seed))
        simulator = simulator_of(
            self._model,
            censoring=censoring,
            censoring_rate=censoring_rate,
            recurrent=recurrent,
            subject=subject,
            visits=visits,
            max_events=max_events,
            frailties=frailties,
        )
        centred = evaluate.to_centred(self._model, params)
        return simulator.aimed(centred, censoring_rate).table(centred, rng)

    def sample(
        self,
        chains: int = 4,
        draws: int = 1000,
        warmup: int | None = None,
        seed: Seed = 0,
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
        was stopped goes on from where it was, under the default priors that it began with.
        """
        options = checked_options(
            chains, draws, warmup, seed, sampler, chain_method, target_accept, precision, progress
        )
        record = Checkpoint(checkpoint)
        result = Fit(posterior.sample(bound_of(self, record.edition), options, record))
        result._warn()
        return result

    def mle(self) -> "Optimum":
        """Maximum likelihood. Fixed parameters stay fixed; all other priors are ignored.

        Normal effects are integrated out by Laplace's approximation, here and in `map`, and
        `effects` holds their conditional modes.
        """
        from jfrail.posterior.optimum import optimise

        return optimise(self._model, with_prior=False)

    def map(self) -> "Optimum":
        """The maximum of the likelihood times the priors' densities, with no Jacobian."""
        from jfrail.posterior.optimum import optimise

        return optimise(self._model, with_prior=True)

    def from_draws(self, draws: Any) -> Fit:
        """A fit from draws of this model's posterior that another sampler made.

        `draws` maps the parameters' names to arrays shaped (chain, draw, ...) or (draw, ...), as
        `Fit.draws` does; other names are ignored. It may also be ArviZ data, or the result of the
        pure interface's `sample`. The usual checks of convergence are made.
        """
        from jfrail.posterior.adoption import adopted

        result = Fit(adopted(self._model, draws))
        result._warn()
        return result

    def to_jax(
        self, *, recurrent: bool | None = None, subject: str | None = None
    ) -> tuple[PureModel, Any]:
        """The model as pure functions, and its data: two pytrees for `jit`, `grad` and `vmap`.

        Knots, centres and the scales of default priors stay those of this model's table. The
        options are those of `simulate`, and matter only to simulations. With several outcomes,
        `data["death"]` holds the arrays of the outcome of that name.
        """
        from jfrail.density.stackable import stackable

        return self._pure(), stackable(self._model, subject, recurrent)

    def logdensity(self, position: Array, locations: Any = None) -> Array:
        """The log posterior density of a flat unconstrained vector, Jacobian included.

        A change-point model also needs the `locations`, padded with NaN or not.
        """
        return self._pure().logdensity(position, self._model.likelihood, locations)

    def constrain(self, position: Array, locations: Any = None) -> dict[str, Array]:
        """The parameters at a position, and for a change-point model, at those `locations`."""
        return self._pure().constrain(position, locations)

    def unconstrain(self, params: Mapping[str, Any]) -> Array:
        """The position of some parameters."""
        return self._pure().unconstrain(params)

    def jump_kernel(self) -> Any:
        """The birth, death and shift moves of a change-point model, as a BlackJAX algorithm.

        `init(position, locations)` gives a state with those two fields, and `step(key, state)`
        a new state and the counts of moves. Alternate it with any kernel on `logdensity`.
        """
        from blackjax.base import SamplingAlgorithm

        bound = self._model
        kernel = PureModel(bound).jump_kernel(together(list(bound.outcomes), bound.all_data))

        def init(position: Array, locations: Any = None) -> Any:
            self._check_precision()
            return kernel.init(position, locations)

        return SamplingAlgorithm(init, kernel.step)

    def __repr__(self) -> str:
        return model_text(self._model)

    @property
    def _bound(self) -> BoundModel:
        return self._model.only

    def _pure(self) -> PureModel:
        self._check_precision()
        return PureModel(self._model)

    def _check_precision(self) -> None:
        if not (jnp.result_type(float) == np.float64 or self._warned_of_float32):
            self._warned_of_float32 = True
            warn(
                "JAX is computing in float32, which loses digits on large data. For float64, "
                "call jax.config.update('jax_enable_x64', True) first."
            )


def bound_of(model: Model, edition: int = EDITION) -> Bound:
    """What a model holds, with the default priors of that edition."""
    if edition == model._model.edition or len(model._model.outcomes) > 1:
        return model._model
    with warnings.catch_warnings(action="ignore", category=JfrailWarning):
        design, structures = (
            design_under(model._bound.design, edition),
            model._bound.levels.structures,
        )
        return bound_to(design, *model._parts, model._given, edition, structures)


def fit(
    formula: str | Mapping[str, str],
    data: Table | Mapping[str, Table],
    *,
    frailty: str | Frailty = names.DEFAULT_FRAILTY,
    baseline: str | Baseline | Mapping[str, Any] = "weibull",
    link: str | Link | Mapping[str, Any] = "log",
    priors: Mapping[str, Any] | None = None,
    missing: str = "raise",
    effects: Mapping[str, Any] | None = None,
    terminal: str | Sequence[str] | None = None,
    transitions: Mapping[str, Sequence[str]] | None = None,
    subject: str | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    seed: Seed = 0,
    sampler: str = "auto",
    chain_method: str = "auto",
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    target_accept: float | None = None,
    precision: str = "float64",
) -> Fit:
    """`Model(...).sample(...)` in one call."""
    model = Model(
        formula,
        data,
        frailty=frailty,
        baseline=baseline,
        link=link,
        priors=priors,
        missing=missing,
        effects=effects,
        terminal=terminal,
        transitions=transitions,
        subject=subject,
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
