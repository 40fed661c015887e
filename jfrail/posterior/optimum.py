"""Maximum likelihood and the posterior mode, with standard errors from the curvature."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jfrail.core.compiling import Program, program
from jfrail.core.errors import ConvergenceWarning, ModelError, warn
from jfrail.core.labels import short_name, whole_name
from jfrail.core.parts import Params, Support
from jfrail.density.bound import Bound
from jfrail.density.evaluate import why_not_finite
from jfrail.density.joint import LOADING
from jfrail.density.model_parameters import normalised
from jfrail.density.target import ModelTarget
from jfrail.posterior.diagnostics import cut_off_text, out_of_range_text
from jfrail.posterior.laplace.roughness import failure, roughness
from jfrail.posterior.prior_warnings import WIDEST_LOADING, loading_text
from jfrail.posterior.summary import out_of_range
from jfrail.posterior.text import model_text, table_text, warnings_text
from jfrail.sampling.mode import STARTS, dispersed, find_modes

_Z = 1.959963984540054
# On the sampler's scale, a standard error of 30 means that the surface is flat.
_LEAST_CURVATURE = 1e-3
# For central differences on that scale, which are then good to about eight digits.
_STEP = 1e-4
_REMEDIES = {
    "sd": "Where an sd is 0, drop that term from before the bar.",
    "correlation": "To leave out a correlation, write || in place of |.",
    "spatial_share": "For a spatial share of 1 use kind='icar', and for 0 independent effects.",
}


@dataclass(frozen=True, repr=False, eq=False)
class Optimum:
    params: dict[str, np.ndarray]
    log_likelihood: float
    """The total over clusters, with any normal effects integrated out."""
    warnings: tuple[str, ...]
    effects: dict[str, np.ndarray] = field(default_factory=dict, kw_only=True)
    """The conditional modes of any normal effects, under `effects.<group>.values`."""
    _table: pd.DataFrame = field(kw_only=True)
    _heading: str = field(kw_only=True)

    def summary(self) -> pd.DataFrame:
        """Estimates, standard errors, and 95% Wald intervals that respect each one's range."""
        return self._table.copy()

    def __repr__(self) -> str:
        body = f"Log likelihood {self.log_likelihood:.4f}\n{table_text(self._table)}"
        return "\n\n".join([self._heading, body, *warnings_text(self.warnings)])


class Estimate(NamedTuple):
    value: float
    error: float
    """NaN where the surface is flat."""
    support: Support


@program
def _evaluate(density: ModelTarget, position: Array, axes: Array) -> tuple[Any, ...]:
    """The parameters, their slopes at covariates 0 along each axis, and the log likelihood.

    Then centred parameters where the search began, and a step either way along each axis.
    """
    parameter_map = density.parameter_map
    steps = position[None] + _STEP * jnp.concatenate([axes, -axes])
    positions = jnp.concatenate([position[None], density.start()[None], steps])
    points = jax.vmap(lambda z: parameter_map.forward(z)[0])(positions)
    centred, start, around = (
        {key: value[places] for key, value in points.items()} for places in (0, 1, slice(2, None))
    )

    def slope(axis: Array) -> Any:
        return jax.jvp(
            lambda z: parameter_map.shifted(parameter_map.forward(z)[0], -1), (position,), (axis,)
        )[1]

    # Normal effects are not in the position, and their marginal likelihood comes from elsewhere.
    has_effects = bool(parameter_map.parts["effects"].parameters)
    log_likelihood = jnp.nan if has_effects else density.likelihood.total(centred)
    return centred, jax.vmap(slope)(axes), log_likelihood, start, around


def wald(estimate: Estimate, z: Any = _Z) -> np.ndarray:
    """The lower and upper ends: symmetric on the log or logit scale, where there are bounds."""
    (value, error, support), z = estimate, np.asarray(z)
    value, reach, (lower, upper) = np.float64(value), np.array([-z, z]) * error, support
    with np.errstate(all="ignore"):
        if error and np.isfinite(lower) and np.isfinite(upper):
            below, above = value - lower, upper - value
            odds = below / above * np.exp(reach * (1 / below + 1 / above))
            return upper - (upper - lower) / (1 + odds)
        for end in support:
            if error and np.isfinite(end):
                return end + (value - end) * np.exp(reach / (value - end))
    return value + reach


def _without_priors(bound: Bound) -> Bound:
    """What is fixed stays so, and what is free may take any value in its range."""
    fixed = {name: p for name, p in bound.given.items() if isinstance(p, np.ndarray)}
    if len(fixed) == len(bound.given):
        return bound
    # With no prior at all, a loading might be fixed at 1.
    loadings = {name: LOADING for name in bound.given if short_name(name) == "loading"}
    return bound.with_given(normalised(loadings) | fixed)


class Maximum:
    """The search and what it found, with no tables and no warnings."""

    def __init__(self, bound: Bound, with_prior: bool) -> None:
        require_optimum(bound)
        bound = bound if with_prior else _without_priors(bound)
        self.bound, size = bound, bound.parameters.free_size
        density = ModelTarget(bound.parameter_map, bound.likelihood, (), with_prior, jacobian=False)
        offsets = dispersed(np.random.default_rng(0).normal(size=(STARTS, size)))
        self.cautions = roughness(bound)
        """What is doubtful about the likelihood itself, however well the search went."""
        if bound.effects.terms:
            from jfrail.posterior.laplace.search import marginal_maximum

            modes, effects, marginal = marginal_maximum(bound, density, offsets)
        else:
            modes, effects = Program(find_modes)(density, offsets, 1e-13, 2000), {}
        if not np.isfinite(modes.logdensities[0]):
            raise ModelError(why_not_finite(bound))
        self._curvatures, axes = np.linalg.eigh(np.nan_to_num(modes.hessian, posinf=0, neginf=0))
        gains = (modes.gradient @ axes) ** 2 / np.maximum(self._curvatures, _LEAST_CURVATURE) / 2
        self.is_reached = bool(gains.sum() < 1e-3)
        found = _evaluate(density, modes.positions[0], axes.T)
        self.centred, slopes, self.log_likelihood, self._start, self._around = found
        if effects:
            self.centred, self.log_likelihood = self.centred | effects, marginal
            self._around |= {
                k: np.broadcast_to(v, (2 * size, *v.shape)) for k, v in effects.items()
            }
        self.params, shown = bound.parameters.to_user(self.centred), bound.parameters.shown
        values = bound.parameters.free_columns(self.params)
        slopes = {key: slopes[key].reshape(size, *shown[key].shape) for key in shown}
        self.estimates = {
            label: Estimate(values[label][()], self._error(x), shown[whole_name(label)].support)
            for label, x in bound.parameters.free_columns(slopes).items()
        }
        self.lost = out_of_range(bound, values)
        self.blank = [
            label
            for label, estimate in self.estimates.items()
            if np.isnan(estimate.error) and label not in self.lost
        ]

    def _error(self, slope: np.ndarray) -> float:
        flat, size = self._curvatures < _LEAST_CURVATURE, np.max(np.abs(slope))
        if np.any(np.abs(slope[flat]) > 0.05 * size):
            return np.nan
        with np.errstate(all="ignore"):
            return size * np.sqrt(np.sum((slope[~flat] / size) ** 2 / self._curvatures[~flat]))

    def derived(self, function: Callable[[Params], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The values and delta-method errors of a function of stacked centred parameters.

        It returns an array shaped (quantity, point).
        """
        points = {k: np.concatenate([v[None], self._around[k]]) for k, v in self.centred.items()}
        values = function(points)
        above, below = np.split(values[:, 1:], 2, axis=1)
        with np.errstate(invalid="ignore"):
            slopes = (above - below) / (2 * _STEP)
        return values[:, 0], np.array([self._error(x) if x.any() else 0.0 for x in slopes])

    @property
    def at_boundary(self) -> list[str]:
        """Those with no standard error that the search took most of the way to a finite end."""
        if not self.blank:
            return []
        parameters = self.bound.parameters
        # The start's coefficients are 0, so this leaves the baseline at the covariates' centre.
        end_point = self.centred | {k: v for k, v in self._start.items() if short_name(k) == "coef"}
        now, before = (
            parameters.free_columns(parameters.to_user(point)) for point in (end_point, self._start)
        )
        return [
            label
            for label in self.blank
            for end in self.estimates[label].support
            if np.isfinite(end) and abs(now[label] - end) < 0.1 * abs(before[label] - end)
        ]

    def problems(self, blank: list[str]) -> list[str]:
        """What makes the estimates unreliable, if the lack of these standard errors does."""
        problems = []
        if not self.is_reached:
            problems.append(
                "The search stopped short of an optimum, so the estimates are unreliable. "
                "Try a simpler model. Or use sample(), whose priors steady it."
            )
        if blank:
            problems.append(
                f"No standard error exists for {', '.join(blank)}: the optimum is at the edge of "
                "the range or on a ridge, so the data do not determine the value. "
                f"{' '.join(dict.fromkeys(map(_remedy, blank)))} Or use sample()."
            )
        cut_off = cut_off_text(self.bound, {k: v[None] for k, v in self.centred.items()})
        return [*problems, cut_off] if cut_off else problems


def _remedy(label: str) -> str:
    """A parameter cannot be fixed at an end of its range, but a simpler model can stand for it."""
    if label.startswith("effects."):
        return _REMEDIES[whole_name(label).rpartition(".")[2]]
    if short_name(label) == "loading":
        return f"Fix the loading, as with priors={{{label!r}: 1}}."
    if label.startswith("frailty."):
        return "Use a simpler family, or frailty='none' if the clusters do not differ."
    return "Fix it at a value inside its range, or use a simpler family."


def require_optimum(bound: Bound) -> None:
    for own in bound.parameters.unknowns:
        if own.no_optimum:
            raise ModelError(own.no_optimum)
    if reason := failure(bound):
        raise ModelError(reason)


def optimise(bound: Bound, with_prior: bool) -> Optimum:
    found = Maximum(bound, with_prior)
    rows = {label: (x.value, x.error, *wald(x)) for label, x in found.estimates.items()}
    table = pd.DataFrame.from_dict(rows, "index", columns=["estimate", "se", "low", "high"])
    problems = found.problems(found.blank)
    for problem in problems:
        warn(problem, ConvergenceWarning)
    if found.lost:
        table.loc[found.lost] = np.nan
        problems.append(out_of_range_text(found.lost))
        warn(problems[-1])
    cautions = found.cautions + [
        loading_text(label, f"its standard error is {own.error:.2g}")
        for label, own in found.estimates.items()
        if short_name(label) == "loading" and own.error > WIDEST_LOADING
    ]
    for caution in cautions:
        warn(caution)
    name = "Posterior mode" if with_prior else "Maximum likelihood"
    if bound.effects.terms:
        name = "Marginal posterior mode" if with_prior else "Maximum marginal likelihood"
        name += ", by Laplace's approximation"
    # Among the parameters, simulation would reuse the modes in place of drawing new effects.
    modes = {key: found.params[key] for key in bound.effects.keys}
    return Optimum(
        {key: value for key, value in found.params.items() if key not in modes},
        float(found.log_likelihood),
        (*problems, *cautions),
        effects=modes,
        _table=table,
        _heading=f"{name}: {model_text(found.bound)}",
    )
