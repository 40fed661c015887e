"""A model's parameters and their priors, in the user's form and in the centred one."""

import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.arrays import is_traced
from jfrail.core.errors import ModelError, choices
from jfrail.core.labels import split_outcome
from jfrail.core.parts import Params, Part, Support
from jfrail.density.effects.model import Effects
from jfrail.density.moves.base import Unknowns
from jfrail.density.parameters import build, priors
from jfrail.density.parameters.build import Contrasts, Declared
from jfrail.density.parameters.correlation import Correlations
from jfrail.density.parameters.map import ParameterMap

_FIXED_LOADING = (
    "This model fixes {key} at {value:g}, and is built for that value alone. For others, make a "
    "model in which it has a prior, as with priors={{'{key}': 'Normal(0, 2)'}}."
)


class Shown(NamedTuple):
    """One entry of `params`, as the user sees it."""

    axes: list[list[Any]]
    free: np.ndarray
    support: Support
    hides_strata: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))


class _Declarations:
    """Equal for like models, although the functions in them are not, so that jit traces once."""

    def __init__(self, items: Sequence[Declared]) -> None:
        self.items = items
        self.key = repr([(x.name, x.support, x.axes, x.parameter.prior) for x in items])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Declarations) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


def normalised(given: Any) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise ModelError("priors must be a dict from parameter names to distributions or numbers.")
    return {
        str(name): priors.normalise(name, prior)
        for name, prior in (given or {}).items()
        if not isinstance(prior, priors.DefaultPrior)
    }


# Not an attribute, which would be a part of the pytree.
_shown: weakref.WeakKeyDictionary[Any, dict[str, Shown]] = weakref.WeakKeyDictionary()


class ModelParameters(Part):
    """A pytree. Its methods take NumPy or JAX arrays, and `under` completes it."""

    given: dict[str, Any]
    fixed_loadings: tuple[tuple[str, float], ...] = ()
    """Those that the hazards take for granted, and do not read."""

    def __init__(
        self,
        declared: Sequence[Declared],
        parameter_map: ParameterMap,
        contrasts: dict[str, Contrasts],
        unknowns: Sequence[Unknowns],
    ) -> None:
        self._declarations, self.contrasts = _Declarations(declared), contrasts
        self.map, self.unknowns = parameter_map, tuple(unknowns)

    def under(self, given: Mapping[str, Any]) -> "ModelParameters":
        """With these normalised priors, and the defaults for the rest. Refuses what is amiss."""
        unknowns = tuple(own.with_priors(given) for own in self.unknowns)
        copy = self.replace(given=dict(given), unknowns=unknowns)
        rest = {name: p for name, p in given.items() if name not in self.further_priors}
        entries = build.build_entries(copy.declared, rest, self.contrasts)
        for key, value in self.fixed_loadings:
            prior = given.get(key, np.asarray(1.0))
            if not (isinstance(prior, np.ndarray) and prior == value):
                raise ModelError(_FIXED_LOADING.format(key=key, value=value))
        return copy.replace(map=self.map.replace(entries=entries))

    @property
    def effects(self) -> Effects:
        return cast(Effects, self.map.parts["effects"])

    @property
    def declared(self) -> list[Declared]:
        return build.without_walks(self._declarations.items, self.given)

    @property
    def free_size(self) -> int:
        if not self.map.size:
            raise ModelError("Every parameter is fixed, so there is nothing to estimate.")
        return self.map.size

    @property
    def further_priors(self) -> dict[str, Any]:
        """The defaults on what the position does not hold."""
        return {name: p for own in self.unknowns for name, p in own.default_priors.items()}

    @property
    def varying(self) -> tuple[str, ...]:
        """Parameters whose elements mean something else in each draw, and so have no mean."""
        return tuple(key for own in self.unknowns for key in own.varying)

    def in_force(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The priors as the user sees them: as given, or else the defaults."""
        further = self.further_priors.items()
        return build.in_force(self.declared, given) | {
            name: given.get(name, priors.DefaultPrior(prior, "")) for name, prior in further
        }

    @property
    def shown(self) -> dict[str, Shown]:
        if self in _shown:
            return _shown[self]
        shown: dict[str, Shown] = {}
        for item, entry in zip(self.declared, self.map.entries, strict=True):
            axes = [list(labels) for labels in item.axes if labels is not None]
            free = entry.free.reshape(tuple(map(len, axes)))
            if item.role == "step":
                axes[-1] = list(range(len(axes[-1]) + 1))
                free = np.concatenate([shown[item.key].free[..., None], free], -1).cumsum(-1) > 0
            shown[item.key] = Shown(axes, free, item.support, any(a is None for a in item.axes))
        return _shown.setdefault(self, shown)

    def free_columns(self, params: Params) -> dict[str, Any]:
        """Every free element of the user's parameters under its label, keeping leading axes."""
        columns: dict[str, Any] = {}
        for key, shown in self.shown.items():
            leading = params[key].shape[: params[key].ndim - len(shown.axes)]
            flat = params[key].reshape(*leading, shown.free.size)
            labels = build.element_labels(key, shown.axes)
            columns |= {labels[i]: flat[..., i] for i, free in enumerate(shown.free.flat) if free}
        return columns

    def to_user(self, centred: Params) -> dict[str, Any]:
        """With any leading axes in common."""
        shown, shifted = self.shown, self.map.shifted(centred, -1)
        params = {key: shifted[key] for key in [*shown, *self.effects.keys] if key in shifted}
        for own in self.unknowns:
            params |= own.to_user(shifted)
        hidden = tuple({f"{split_outcome(k)[0]}baseline." for k in shown if shown[k].hides_strata})
        axis = centred[f"{self.map.prefixes[0]}coef"].ndim - 1
        return {k: v.squeeze(axis) if k.startswith(hidden) else v for k, v in params.items()}

    def from_user(self, params: Params) -> tuple[dict[str, Any], dict[str, Any]]:
        """What `ParameterMap.complete` takes, and the centred unknowns and any normal effects.

        It checks names and shapes.
        """
        shown, ready = self.shown, {}
        if not isinstance(params, Mapping):
            raise ModelError(f"params must be a dict with the keys {', '.join(shown)}.")
        xp = jnp if is_traced(params) else np
        rest, unknowns = self.effects.from_user(params, xp)
        for own in self.unknowns:
            rest, centred = own.from_user(rest, xp)
            unknowns |= centred
        for key in rest.keys() - shown.keys():
            raise ModelError(f"The model has no parameter {key!r}. {choices(key, shown)}")
        if missing := [key for key in shown if key not in rest and shown[key].free.any()]:
            raise ModelError(f"params lacks {', '.join(missing)}.")
        for key, given in rest.items():
            value, shape = xp.asarray(given, float), shown[key].shape
            if value.shape not in (shape, (1, *shape)) and not value.size == np.prod(shape) == 1:
                order = " by ".join(str(labels[:8]) for labels in shown[key].axes) or "one number"
                raise ModelError(f"{key} has shape {value.shape}, but needs {shape}: {order}.")
            ready[key] = value.reshape((1, *shape) if shown[key].hides_strata else shape)
        for key, value in self.fixed_loadings:
            if is_traced(ready.get(key)):
                spoilt = jnp.where(ready[key] == value, 0.0, jnp.nan)
                ready = {name: own + spoilt for name, own in ready.items()}
            elif ready.get(key, value) != value:
                raise ModelError(_FIXED_LOADING.format(key=key, value=value))
        return ready, unknowns

    def checked(self, params: Params) -> tuple[dict[str, Any], dict[str, Any]]:
        """As `from_user`, and values that are not traced must be possible."""
        ready, unknowns = self.from_user(params)
        if is_traced(params):
            return ready, unknowns
        for key, shown in self.shown.items():
            (lower, upper), value = shown.support, ready.get(key, np.zeros(0))
            if not np.all(np.isfinite(value) & (lower <= value) & (value <= upper)):
                raise ModelError(f"{key} is {params[key]}, but must lie in ({lower:g}, {upper:g}).")
        for key, value in ready.items():
            declared = self.map.declared(key)
            if isinstance(declared, Correlations) and not declared.are_possible(value):
                raise ModelError(f"{key} is {params[key]}, whose matrix is not positive definite.")
        for own in self.unknowns:
            own.check_values(params)
        return ready, unknowns

    def log_prior(self, position: Array, unknowns: Params) -> tuple[dict[str, Array], Array]:
        """Centred parameters, and the log prior density of the position and the unknowns.

        The position is the map's, followed by the scores of any normal effects.
        """
        position, scores, total = position[: self.map.size], position[self.map.size :], 0.0
        for own in self.unknowns:
            position, value = own.log_prior(self.map, position, unknowns)
            total += value
        centred, log_prior, log_jacobian = self.map.forward(position)
        effects, log_normal = self.effects.from_scores(centred, scores)
        return {**centred, **unknowns, **effects}, total + log_prior + log_jacobian + log_normal

    def position(self, centred: Params) -> Array:
        return jnp.concatenate([self.map.inverse(centred), *self.effects.to_scores(centred)])

    def with_the_rest(self, centred: Params, variate: Callable[[str, Any], Array]) -> Params:
        """The map's parameters, with draws of the unknowns and the normal effects."""
        drawn = {name: value for own in self.unknowns for name, value in own.draw(variate).items()}
        return {**centred, **drawn, **self.effects.draw(centred, variate)}

    def draw(self, key: Array) -> dict[str, Array]:
        """Centred parameters from the prior."""
        key, first = jax.random.split(key)

        def variate(name: str, distribution: Any) -> Array:
            nonlocal key
            key, own = jax.random.split(key)
            return distribution.sample(own)

        return dict(self.with_the_rest(self.map.draw(first), variate))
