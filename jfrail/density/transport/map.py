"""The change of variables in which normal effects are sampled, and how it is fitted.

The position is the other parameters, and then a score for each effect. Given the former, the scores
give the effects. Last, the baseline and the coefficients are sheared to make up for the effects'
means, so that the spread of neither depends on a standard deviation.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfrail.core.parts import Params
from jfrail.density.effects.basis import Basis
from jfrail.density.effects.model import Effects
from jfrail.density.effects.term import NormalEffects
from jfrail.density.transport import gaussian, warp
from jfrail.density.transport.gaussian import Quadratic, ancestors, information_times, trees

_LEAST_CURVATURE = 0.1


class Transport(NamedTuple):
    """Flat arrays run over the coefficients of all the terms on their bases."""

    centre: Any
    """The other parameters, where the likelihood was expanded."""
    coefs: Any
    quadratics: tuple[Quadratic, ...]
    axes: tuple[Any, ...]
    """Of each term's basis, where turning it makes the information diagonal."""
    pull: Float[Array, "parameter coef"]
    """How each of the other parameters changes the linear part."""
    loadings: Float[Array, "direction coef"]
    shear: Float[Array, "direction parameter"]
    """0 for the effects' own parameters, under which the scores' prior was worked out."""
    offset: Any
    """The scores at the mode."""
    warp: warp.Warp


class Expansion(NamedTuple):
    """The log density given the effects, to second order. Effects are shaped (column, level)."""

    centre: Array
    values: list[Array]
    gradient: Array
    by_effect: list[Array]
    hessian: Array
    """Like the rest below, of minus the log density."""
    cross: list[Float[Array, "parameter column level"]]
    summed: list[Float[Array, "any_column column level"]]
    """Against a shift of all the levels in each column of each term."""


def _turns(term: NormalEffects) -> bool:
    return term.basis is not None and not term.has_share


def _means(effects: Effects, tree: Sequence[int]) -> list[tuple[int, int]]:
    """For each column that a tree has, the coarsest term that has it, and its place there."""
    found: dict[str, tuple[int, int]] = {}
    for index in tree:
        for place, column in enumerate(effects.terms[index].columns):
            found.setdefault(column, (index, place))
    return list(found.values())


def _flat(arrays: Sequence[Array]) -> Array:
    return jnp.concatenate(
        [x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1]) for x in arrays], -1
    )


def blank(effects: Effects, size: int, warped: int) -> Transport:
    """Of the right shapes, and fit for nothing else."""
    counts = {index: len(_means(effects, tree)) for tree in trees(effects) for index in tree}
    zeros: Any = np.zeros
    quadratics = []
    for index, term in enumerate(effects.terms):
        (columns, axes), line = term.shape, [index, *ancestors(effects, index)]
        width = sum(len(effects.terms[other].columns) for other in line)
        shapes = (columns, width, axes), term.shape, (columns, counts[index], axes)
        quadratics.append(Quadratic(*map(zeros, shapes)))
    directions, total = sum(counts[tree[0]] for tree in trees(effects)), effects.size
    return Transport(
        zeros(size),
        zeros(total),
        tuple(quadratics),
        tuple(
            tuple(zeros(x.shape) for x in t.basis.axes) if t.basis and _turns(t) else None
            for t in effects.terms
        ),
        zeros((size, total)),
        zeros((directions, total)),
        zeros((directions, size)),
        zeros(total),
        warp.straight(warped),
    )


def _times(vector: Array, matrix: Array) -> Array:
    return jnp.matmul(vector, matrix, precision="highest")


def applied(
    transport: Transport, effects: Effects, params: Params, others: Array, scores: Array
) -> tuple[Array, list[Array], Array]:
    """The sheared parameters, the effects as (column, level), and the scores' log prior density."""
    pulled = effects.split(_times(others - transport.centre, transport.pull))
    pairs = zip(transport.quadratics, pulled, strict=True)
    coefs, log_prior = gaussian.transported(
        effects,
        [own._replace(linear=own.linear - pull) for own, pull in pairs],
        [term.root(params) for term in effects.terms],
        [term.scale(params) if term.has_share else None for term in effects.terms],
        effects.split(scores + transport.offset),
    )
    means = jnp.sum(transport.loadings * (_flat(coefs) - transport.coefs)[None], axis=1)
    values = [
        own if term.basis is None else term.basis.replace(axes=axes or term.basis.axes).values(own)
        for term, axes, own in zip(effects.terms, transport.axes, coefs, strict=True)
    ]
    return others - _times(means, transport.shear), values, log_prior


def _power(matrix: Array, power: float, floor: Any, cut: Any = None) -> Array:
    """Of a symmetric matrix. Eigenvalues under `floor` are raised to it; under `cut`, dropped."""
    values, axes = jnp.linalg.eigh((matrix + matrix.T) / 2)
    powers = jnp.maximum(jnp.abs(values), floor) ** power
    return (axes * (powers if cut is None else powers * (values > cut))[None]) @ axes.T


def whitener(hessian: Array) -> Array:
    return _power(hessian, -0.5, _LEAST_CURVATURE)


def _bases(term: NormalEffects, weights: Array) -> tuple[Basis | None, Basis | None]:
    """The basis in which the term is sampled, and its dual, which takes effects to coefficients."""
    if term.basis is None or not _turns(term):
        return term.basis, term.basis
    scale = term.scale({})
    rotations = term.basis.scaled(scale).diagonalising(weights)
    return term.basis.scaled(scale).rotated(rotations), term.basis.scaled(1 / scale).rotated(
        rotations
    )


def _onto(basis: Basis | None, values: Array) -> Array:
    if basis is None:
        return values
    flat = basis.projected(values.reshape(-1, values.shape[-1]))
    return flat.reshape(*values.shape[:-1], flat.shape[-1])


def _information(effects: Effects, index: int, summed: Array) -> Array:
    firsts, blocks = [term.first for term in effects.terms] + [len(summed)], []
    for other in [index, *ancestors(effects, index)]:
        blocks.append(summed[firsts[other] : firsts[other + 1]].swapaxes(0, 1))
    own, *above = blocks
    share = parent.share[None, None] if (parent := effects.parents[index]) is not None else 1.0
    return jnp.concatenate([(own + own.swapaxes(0, 1)) / 2, *(x * share for x in above)], axis=1)


def fitted(
    effects: Effects, at: Expansion, is_sheared: np.ndarray, pulls: np.ndarray, warped: int
) -> Transport:
    """The two masks say which of the other parameters may be sheared, and may move the effects."""
    terms, every = effects.terms, range(len(effects.terms))
    information = [_information(effects, index, at.summed[index]) for index in every]
    bases, duals = zip(*(_bases(terms[i], information[i][0, 0]) for i in every), strict=True)
    information = [_onto(bases[i] and bases[i].squared(), information[i]) for i in every]
    coefs = _flat([_onto(duals[i], at.values[i]) for i in every])
    linear, cross = (_flat(list(map(_onto, bases, own))) for own in (at.by_effect, at.cross))

    def informed(flat: Array) -> Array:
        return _flat(information_times(effects, information, effects.split(flat)))

    def shift(index: int, place: int) -> Array:
        parts, term = [jnp.zeros(term.shape) for term in terms], terms[index]
        ones = _onto(duals[index], jnp.full((1, term.count), term.unit[place]))[0]
        parts[index] = parts[index].at[place].set(ones)
        return _flat(parts)

    shifts = [jnp.stack([shift(*own) for own in _means(effects, tree)]) for tree in trees(effects)]
    kept = np.outer(is_sheared, is_sheared)
    white = whitener(jnp.where(kept, at.hessian, np.eye(len(kept)))) * kept
    # In whitened parameters, the directions that make up for a shift of all the levels.
    mimics = jnp.concatenate(shifts) @ cross.T @ white
    gram = mimics @ mimics.T
    shear = _power(gram, -0.5, 1e-30, 1e-4 * (1 + jnp.diag(gram).min())) @ mimics @ white
    loadings = shear @ cross
    linear += informed(coefs) - (shear @ at.gradient) @ loadings

    downdates = dict[int, Array]()
    for tree, own in zip(trees(effects), shifts, strict=True):
        columns = jnp.stack(list(map(informed, own)))
        inverse_root = _power(own @ columns.T, -0.5, 1e-3)
        absorbed = inverse_root @ own @ loadings.T
        values, axes = jnp.linalg.eigh(absorbed @ absorbed.T)
        downdate = (axes * jnp.sqrt(jnp.clip(values, 0, 1 - 1e-5))[None]).T @ inverse_root @ columns
        linear -= (downdate @ coefs) @ downdate
        downdates |= {index: effects.split(downdate)[index].swapaxes(0, 1) for index in tree}

    pull = (cross - at.hessian @ shear.T @ loadings) * pulls[:, None]
    quadratics = zip(information, effects.split(linear), map(downdates.get, every), strict=True)
    return Transport(
        at.centre,
        coefs,
        tuple(Quadratic(*own) for own in quadratics),  # type: ignore[arg-type]
        tuple(bases[i].axes if _turns(terms[i]) else None for i in every),
        pull,
        loadings,
        shear,
        jnp.zeros_like(coefs),
        warp.Warp(*map(jnp.asarray, warp.straight(warped))),
    )
