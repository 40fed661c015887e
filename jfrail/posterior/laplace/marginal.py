"""The approximation and its gradient.

With K the effects' covariance and H minus the log likelihood's Hessian in them, it is
l(u) - a'Ka / 2 - log det(I + KH) / 2 at the mode u = Ka. Nothing inverts K, which is singular at
a boundary (Rasmussen and Williams, 2006, section 5.5). Effects are in their terms' units.
Higher derivatives are differences of the gradient, which every family has and compiles quickly.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.compiling import Program, program
from jfrail.density.bound import Bound
from jfrail.density.effects.model import Effects
from jfrail.density.effects.term import NormalEffects
from jfrail.density.parameters.map import ParameterMap
from jfrail.posterior.laplace.layout import Blocks, copies_of, effects_of, related

# For first and for second differences.
_STEP, _WIDE_STEP = 2e-4, 5e-3
_MOST_STEPS, _MOST_HALVINGS = 60, 30
# The determinant is not stationary at the mode, so the mode must be found closely.
_CLOSE, _NEAR, _ROUGH = 1e-7, 1e-3, 2e-2
_JITTER = 1e-9


def _gradient(model: Any, position: Array, copies: Array) -> tuple[Array, tuple[Array, Array]]:
    parameter_map, likelihood, terms, unit = model

    def log_likelihood(position: Array, copies: Array) -> Array:
        params, left = parameter_map.forward(position)[0], copies * unit[None]
        for term in terms:
            own, left = jnp.split(left, [term.count * len(term.columns) // len(copies)], axis=1)
            params[term.key] = own.reshape(term.count, -1)
        return likelihood.total(params)

    return jax.value_and_grad(log_likelihood, (0, 1))(position, copies)


@program
def _priors(parameter_map: ParameterMap, effects: Effects, position: Array) -> Any:
    """The log prior and each term's covariances of its two parts; and the slopes of these."""

    def at(position: Array) -> tuple[Array, list[Array]]:
        (params, log_prior, _), found = parameter_map.forward(position), []
        for term in effects.terms:
            root = term.root(params) / term.unit[:, None]
            share = params.get(term.name_of("spatial_share"), float(term.basis is not None))
            found += [(1 - share) * root @ root.T, share * root @ root.T]
        return log_prior, found

    return at(position), jax.jacfwd(at)(position)


class _Mode(NamedTuple):
    weights: np.ndarray
    """a."""
    effects: np.ndarray
    height: float
    by_position: np.ndarray
    by_copy: np.ndarray


class Marginal:
    """Each call starts from the last one's mode."""

    def __init__(self, bound: Bound, with_prior: bool) -> None:
        self.bound, self.with_prior, copies = bound, with_prior, copies_of(bound)
        self._blocks, self._effect = Blocks(bound, copies), copies.effect
        self._pairs = self._blocks.places(copies.effect[:, :, None], copies.effect[:, None])
        self._parts = []
        """Of K: places shaped (pair of levels, column, column), and each pair's factor."""
        for term, numbers in zip(bound.effects.terms, effects_of(bound), strict=True):
            same = self._blocks.places(numbers[:, :, None], numbers[:, None])
            self._parts += [(same, np.ones(term.count)), self._related(term, numbers)]
        model = (
            bound.parameter_map,
            copies.bound.likelihood,
            copies.bound.effects.terms,
            copies.unit,
        )
        blank = np.zeros(bound.parameter_map.size), np.zeros(copies.effect.shape)
        self._gradient = Program(_gradient).prepare(model, *blank)
        self._last = np.zeros(self._blocks.count)
        self._guess: tuple[np.ndarray, list[np.ndarray]] | None = None

    def _related(self, term: NormalEffects, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        none, sets = np.zeros(0, int), list(related(term))
        rows = np.concatenate([none, *(np.repeat(own, len(own)) for own, _ in sets)])
        columns = np.concatenate([none, *(np.tile(own, len(own)) for own, _ in sets)])
        places = self._blocks.places(numbers[rows][:, :, None], numbers[columns][:, None])
        return places, np.concatenate([none, *((root @ root.T).ravel() for _, root in sets)])

    @property
    def modes(self) -> dict[str, np.ndarray]:
        """The effects at the last position."""
        pairs = zip(self.bound.effects.terms, effects_of(self.bound), strict=True)
        return {term.key: self._last[numbers] * term.unit for term, numbers in pairs}

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient; minus infinity where the effects have no mode."""
        values, slopes = _priors(self.bound.parameter_map, self.bound.effects, position)
        try:
            with np.errstate(all="ignore"):
                value, gradient, by_covariance = self._at(position, self._covariance(values[1]))
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros_like(position)
        for (places, factors), own in zip(self._parts, slopes[1], strict=True):
            gradient += np.tensordot(np.tensordot(factors, by_covariance[places], 1), own)
        if self.with_prior:
            value, gradient = value + values[0], gradient + slopes[0]
        is_finite = np.isfinite(value + gradient.sum())
        return (value, gradient) if is_finite else (-np.inf, np.zeros_like(position))

    def roughly(self, position: np.ndarray) -> float:
        """The log likelihood alone, to about two decimals."""
        values, _ = _priors(self.bound.parameter_map, self.bound.effects, position)
        try:
            with np.errstate(all="ignore"):
                return self._value(position, self._covariance(values[1]), _ROUGH)[0]
        except np.linalg.LinAlgError:
            return -np.inf

    def _covariance(self, parts: list[np.ndarray]) -> list[np.ndarray]:
        flat = np.zeros(self._blocks.size)
        for (places, factors), own in zip(self._parts, parts, strict=True):
            flat[places] += factors[:, None, None] * own
        return self._blocks.stacks(flat)

    def _summed(self, by_copy: np.ndarray) -> np.ndarray:
        return np.bincount(self._effect.ravel(), by_copy.ravel(), self._blocks.count)

    def _point(self, position: np.ndarray, covariance: list[Any], weights: np.ndarray) -> _Mode:
        effects = self._blocks.times(covariance, weights)
        value, slopes = self._gradient(position, effects[self._effect])
        height = np.nan_to_num(value - weights @ effects / 2, nan=-np.inf, neginf=-np.inf)
        return _Mode(weights, effects, float(height), *slopes)

    def _either_way(self, position: np.ndarray, effects: np.ndarray, step: np.ndarray) -> Any:
        copies = effects[self._effect]
        return zip(*(self._gradient(position, copies + x)[1] for x in (step, -step)), strict=True)

    def _information(self, position: np.ndarray, effects: np.ndarray) -> list[np.ndarray]:
        columns = []
        for step in _STEP * np.eye(self._effect.shape[1]):
            _, (above, below) = self._either_way(position, effects, step)
            columns.append((below - above) / (2 * _STEP))
        flat = np.bincount(self._pairs.ravel(), np.stack(columns, 1).ravel(), self._blocks.size)
        return [(own + own.mT) / 2 for own in self._blocks.stacks(flat)]

    def _newton(self, covariance: list[Any], information: list[Any], side: np.ndarray) -> Any:
        """(I + HK)⁻¹ side."""
        step = np.empty_like(side)
        for k, h, members in zip(covariance, information, self._blocks.members, strict=True):
            matrix = h @ k + np.eye(k.shape[1])
            step[members] = np.linalg.solve(matrix, side[members][..., None])[..., 0]
        return step

    def _mode(
        self, position: np.ndarray, covariance: list[Any], close: float
    ) -> tuple[_Mode, list[Any]]:
        starts = [np.zeros(self._blocks.count)]
        if self._guess:
            starts.append(self._newton(covariance, self._guess[1], self._guess[0]))
        now = max((self._point(position, covariance, x) for x in starts), key=lambda x: x.height)
        for _ in range(_MOST_STEPS if np.isfinite(now.height) else 0):
            information = self._information(position, now.effects)
            residual = self._summed(now.by_copy) - now.weights
            step = self._newton(covariance, information, residual)
            move = self._blocks.times(covariance, step)
            if (length := np.abs(move).max()) < close:
                return self._point(position, covariance, now.weights + step), information
            # Where the likelihood curves upward, Newton's step may lead down.
            step = step if residual @ move > 0 else residual
            for _ in range(_MOST_HALVINGS):
                tried, step = self._point(position, covariance, now.weights + step), step / 2
                if tried.height > now.height or length < _NEAR:
                    break
            else:
                break
            now = tried
        raise np.linalg.LinAlgError

    def _value(self, position: np.ndarray, covariance: list[Any], close: float) -> Any:
        """The value, the mode, H and I + KH."""
        mode, information = self._mode(position, covariance, close)
        matrices = [
            k @ h + np.eye(k.shape[1]) for k, h in zip(covariance, information, strict=True)
        ]
        logs = (np.sum(size + np.log(sign)) for sign, size in map(np.linalg.slogdet, matrices))
        self._last = mode.effects
        self._guess = mode.weights + self._blocks.times(information, mode.effects), information
        return mode.height - sum(logs) / 2, mode, information, matrices

    def _at(self, position: np.ndarray, covariance: list[Any]) -> tuple[float, Any, np.ndarray]:
        """The value, its gradient with K held, and its gradient in K."""
        value, mode, information, matrices = self._value(position, covariance, _CLOSE)
        blocks, inverses = self._blocks, list(map(np.linalg.inv, matrices))
        spread = list(map(np.matmul, inverses, covariance))

        # As H changes, the determinant does by tr(spread dH): second differences along a root.
        own = np.concatenate([x.ravel() for x in spread])[self._pairs]
        roots = np.linalg.cholesky(own + _JITTER * np.eye(own.shape[1]))
        bends = [0.0 * mode.by_position, 0.0 * mode.by_copy]
        for axis in np.moveaxis(roots, 2, 0):
            pairs = self._either_way(position, mode.effects, _WIDE_STEP * axis)
            for total, pair, middle in zip(bends, pairs, mode[-2:], strict=True):
                total += (sum(pair) - 2 * middle) / (2 * _WIDE_STEP**2)

        # The mode moves too, and takes the determinant with it.
        pull = self._summed(bends[1])
        shift = _STEP * blocks.times(spread, pull)[self._effect]
        (above, below), _ = self._either_way(position, mode.effects, shift)
        left = mode.weights / 2 + blocks.times([x.mT for x in inverses], pull)
        by_covariance = [
            (left[members][..., None] * mode.weights[members][:, None] - h @ inverse / 2).ravel()
            for members, h, inverse in zip(blocks.members, information, inverses, strict=True)
        ]
        gradient = mode.by_position + bends[0] + (above - below) / (2 * _STEP)
        return value, gradient, np.concatenate(by_covariance)
