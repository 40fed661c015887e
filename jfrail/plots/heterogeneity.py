"""The clusters' frailties, and the law that they come from."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from jfrail.assembly.posterior import Posterior
from jfrail.compiling import program
from jfrail.errors import ModelError
from jfrail.frailty import Frailty
from jfrail.likelihood.base import part_params
from jfrail.parts import Params
from jfrail.plots import canvas
from jfrail.plots.base import HoldsFit, affordable, check_applies, checked_fit, places_of, spread
from jfrail.plots.canvas import COLOURS, FAINT, MAIN, literal
from jfrail.posterior.prediction.heterogeneity import frailties

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PATHS = 300
_MOST_LINEAR = 15
_DENSITY_DRAWS = 400
_SAMPLES_A_DRAW = 500
_WIDEST = 6.0
_POINTS = np.linspace(0.0, _WIDEST, 601)
_BINS = np.linspace(0.0, _WIDEST, 121)


class FrailtyPlots(HoldsFit):
    def frailties(self, clusters: Any = None, *, ax: Axes | None = None) -> Figure:
        """Each cluster's mean frailty and 95% interval, in order; for dynamic frailty, its path.

        `clusters` picks some by their labels.
        """
        check_applies("frailties", self._setup)
        design, knots = self._setup.design, self._setup.frailty.knots
        chosen = np.arange(len(design.clusters))
        if clusters is not None:
            chosen = places_of(clusters, design.clusters, "cluster")
        ax = canvas.panel(ax)
        posterior, note = affordable(self._posterior, len(design.clusters) * (len(knots) + 1))
        table = frailties(posterior, 0.95)
        table = table[table["cluster"].isin(design.clusters[chosen])]
        ax.axhline(1, color=FAINT, linewidth=1)
        if len(knots):
            end = max(design.outcome.last_time.max(), 1.05 * knots[-1])
            label, left_out = "Time", _draw_paths(ax, table, np.array([0, *knots, end]))
        else:
            label = f"{canvas.cluster_label(design)}, in order of frailty"
            left_out = _draw_ranked(ax, table)
        if ax.dataLim.y1 > _MOST_LINEAR:
            # Linear up to 1 and logarithmic above, so that a frailty of 0 still has a place.
            ax.set_yscale("symlog", linthresh=1)
            ax.yaxis.set_major_formatter("{x:g}")
        ax.set_ylim(bottom=0)
        return canvas.label_axes([ax], label, "Frailty (factor on the hazard)", left_out, note)

    def frailty_density(
        self, others: Mapping[Hashable, Any] | None = None, *, ax: Axes | None = None
    ) -> Figure:
        """The density of a new cluster's frailty, averaged over the posterior.

        A stem at 0 is the probability of a frailty of exactly 0. `others` adds fits by name.
        """
        if others is not None and not isinstance(others, Mapping):
            raise ModelError("others must be a dict of fits by name, as in {'stable': fit}.")
        check_applies("frailty_density", self._setup)
        named = [(canvas.family_label(self._setup.frailty), self._posterior)]
        for name, other in (others or {}).items():
            named.append((str(name), checked_fit(other, repr(name))._posterior))
            check_applies("frailty_density", named[-1][1].setup, repr(name))
        ax, entries = canvas.panel(ax), []
        curves = [curve for name, posterior in named for curve in _densities(name, posterior)]
        for place, curve in enumerate(curves):
            colour, dashes = COLOURS[place % len(COLOURS)], "-" if place < len(COLOURS) else "--"
            (line,) = ax.plot(curve.w, curve.density, dashes, color=colour, gid="estimate")
            entries.append((line, literal(curve.name)))
            if curve.atom:
                ax.vlines(0, 0, curve.atom, color=colour, linewidth=3)
                (dot,) = ax.plot(0, curve.atom, "o", color=colour, clip_on=False, gid="atom")
                entries.append((dot, f"Exactly 0 with probability {curve.atom:.2g}"))
        right = max(curve.reach() for curve in curves)
        # A density may be unbounded at 0.
        top = max(max(curve.density[curve.w > 0.1].max(), curve.atom) for curve in curves)
        ax.set(xlim=(-0.02 * right, right), ylim=(0, 1.25 * top))
        canvas.legend(ax, entries)
        return canvas.label_axes([ax], "Frailty of a new cluster (factor on the hazard)", "Density")


def _draw_ranked(ax: Axes, table: pd.DataFrame) -> str:
    finite = table[np.isfinite(table["mean"])].sort_values("mean", kind="stable")
    rank, many = np.arange(1, len(finite) + 1), len(finite) > canvas.MOST_VECTORS
    few = len(finite) <= canvas.MOST_TICKS
    ends = finite["low"], finite["high"]
    lines = ax.vlines(rank, *ends, color="#8FC1E0", lw=2 if few else 0.6, gid="interval")
    (dots,) = ax.plot(rank, finite["mean"], "o", color=MAIN, ms=4 if few else 1.5, gid="estimate")
    lines.set_rasterized(many)
    dots.set_rasterized(many)
    canvas.name_clusters(ax, finite["cluster"])
    canvas.legend(ax, [(dots, "Mean"), (lines, "95% interval")], above=True)
    lost = len(table) - len(finite)
    return f"Left out: {lost:,} with no finite mean." * (lost > 0)


def _draw_paths(ax: Axes, table: pd.DataFrame, edges: np.ndarray) -> str:
    """Mean paths. A few are coloured and named: all if possible, or else the two extremes."""
    periods = len(edges) - 1
    labels, means = table["cluster"].to_numpy()[::periods], table["mean"].to_numpy()
    means, x = means.reshape(-1, periods), np.repeat(edges, 2)[1:-1]
    order = spread(np.argsort(means @ np.diff(edges), kind="stable"), _MOST_PATHS)
    named = order[::-1] if len(order) <= len(COLOURS) else order[[-1, 0]]
    if len(rest := np.setdiff1d(order, named)):
        ax.plot(x, np.repeat(means[rest], 2, axis=1).T, color=FAINT, lw=0.7, alpha=0.6, gid="path")
    entries = []
    for place, colour in zip(named, COLOURS, strict=False):
        own = table.iloc[place * periods + np.repeat(np.arange(periods), 2)].assign(time=x)
        if len(named) <= 3:
            canvas.band(ax, own, colour)
        (line,) = ax.plot(x, own["mean"], color=colour, linewidth=2, gid="path")
        entries.append((line, f"Cluster {literal(labels[place])}"))
    canvas.legend(ax, entries)
    shown = f"{len(order)} of {len(labels):,} clusters, from the least frail to the most."
    return shown * (len(order) < len(labels))


class _Density(NamedTuple):
    name: str
    w: np.ndarray
    """The middles of even bins from 0."""
    density: np.ndarray
    atom: float

    def reach(self) -> float:
        """Where the curve last stands clear of the axis."""
        return max(2.0, self.w[self.density > 0.01].max(initial=0.0))


@program
def _log_densities(frailty: Frailty, draws: Params, log_w: Array) -> Array:
    return jax.lax.map(lambda p: frailty.log_density(part_params(p, "frailty"), log_w), draws)


@program
def _samples(frailty: Frailty, draws: Params, seeds: Array) -> Array:
    def at_draw(draw: tuple[Params, Array]) -> Array:
        own, key = part_params(draw[0], "frailty"), jax.random.key(draw[1])
        return frailty.sample_path(key, own, (_SAMPLES_A_DRAW,))

    return jax.lax.map(at_draw, (draws, seeds))


@program
def _atoms(frailty: Frailty, draws: Params) -> Array:
    return jax.lax.map(lambda p: frailty.zero_probability(part_params(p, "frailty")), draws)


def _densities(name: str, posterior: Posterior) -> Iterator[_Density]:
    """One curve, or one for each period of a dynamic frailty."""
    frailty, pooled = posterior.setup.frailty, posterior.pooled
    kept = np.arange(_DENSITY_DRAWS) * len(pooled["coef"]) // _DENSITY_DRAWS
    draws = {key: value[kept] for key, value in pooled.items()}
    if frailty.has_density:
        w = (_POINTS[1:] + _POINTS[:-1]) / 2
        yield _Density(name, w, np.exp(_log_densities(frailty, draws, np.log(w))).mean(0) / w, 0.0)
        return
    try:
        paths = _samples(frailty, draws, np.arange(_DENSITY_DRAWS))
    except NotImplementedError:
        raise ModelError(f"To be drawn, {name} frailty needs `log_density` or `sample`.") from None
    atom, ends = float(_atoms(frailty, pooled).mean()), [0, *frailty.knots]
    for period, values in enumerate(paths.reshape(-1, len(ends)).T):
        # Without an atom, a 0 is only a small value that underflowed.
        counts = np.histogram(values[values > 0] if atom else values, _BINS)[0]
        label = f"{name}, from time {ends[period]:g}" if len(ends) > 1 else name
        yield _Density(label, (_BINS[1:] + _BINS[:-1]) / 2, counts / len(values) / _BINS[1], atom)
