"""The hazard of one outcome given the frailty. Fitting, prediction and simulation all use it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.baseline.base import Baseline
from jfrail.baseline.numerics import prepared
from jfrail.core.arrays import added
from jfrail.core.parts import Params, Part, Scales, outcome_params, part_params
from jfrail.density.link.base import KNOWN_FRAILTY_NODES, ByRow, Curve, Link, Raised
from jfrail.density.terms import Term


class Rows(NamedTuple):
    """Covariates as a hazard reads them. Every array has rows on its last axis."""

    columns: tuple[Any, ...]
    """For each term."""
    stratum: Any


def periods(knots: Any, start: ByRow, stop: ByRow) -> tuple[Array, Array]:
    """Where each row's time in each period starts and stops, shaped (row, period)."""
    edges = jnp.pad(jnp.asarray(knots), 1, constant_values=(0, jnp.inf))[None]
    return jnp.maximum(start[:, None], edges[:, :-1]), jnp.minimum(stop[:, None], edges[:, 1:])


class Hazard(Part):
    """Its methods take centred parameters, in which the baseline's have an axis over strata.

    `rows`, `span` and `instant` do what needs no parameters, so that a sampler does it once.
    They take NumPy or JAX arrays. The others take log W itself, and apply the loading.
    """

    prefix = ""
    """Of its own parameters' names, where a model has several outcomes."""
    fixed_loading: float | None = 1.0
    """The power of W if that is 0 or 1, which spare work. If None, `params` holds it."""

    def __init__(
        self, baseline: Baseline, link: Link, terms: Sequence[Term], strata: int, scales: Scales
    ) -> None:
        self.baseline, self.link, self.terms = baseline, link.simplest(), tuple(terms)
        self.strata = strata
        self.typical_time: Any = np.asarray(scales.time)
        self.horizon: Any = np.asarray(scales.horizon)

    @property
    def is_multiplied(self) -> bool:
        """Whether it is W times what it is at W = 1."""
        return self.link.is_proportional and self.fixed_loading == 1

    @property
    def shares_frailty(self) -> bool:
        return self.fixed_loading != 0

    def without_effects(self) -> "Hazard":
        """For those who give it the normal effects as offsets."""
        return self.replace(terms=tuple(own for own in self.terms if not own.is_random))

    def loading(self, params: Params) -> Any:
        return params[f"{self.prefix}loading"] if self.fixed_loading is None else self.fixed_loading

    def rows(self, covariates: Any) -> Rows:
        columns = tuple(term.encode(covariates) for term in self.terms)
        return Rows(columns, covariates.stratum if self.strata > 1 else None)

    def span(self, start: Any, stop: Any) -> Any:
        """The times (start, stop]. A start of None is 0."""
        return self.link.span(self.baseline, start, stop)

    def instant(self, t: Any) -> Any:
        return prepared.instant(self.baseline, prepared.positive(t))

    def with_effects(self, params: Params, key: Array) -> dict[str, Any]:
        """`params`, with new draws of any normal effects that it lacks. `key` stays fit for use."""
        found = dict(params)
        for index, term in enumerate(self.terms):
            found |= term.drawn(params, jax.random.fold_in(key, 2**20 + index))
        return found

    def linear_predictor(self, params: Params, rows: Rows) -> ByRow:
        params, pairs = (
            outcome_params(params, self.prefix),
            zip(self.terms, rows.columns, strict=True),
        )
        return added(term.value(params, own) for term, own in pairs if own is not None)

    def log_hazard(self, params: Params, rows: Rows, instant: Any) -> Curve:
        log_baseline = prepared.log_hazard_at(self.baseline, self._own(params, rows), instant)
        curve = self.link.log_hazard(log_baseline, self.linear_predictor(params, rows))
        return self._raised(params, curve)

    def cumulative(
        self, params: Params, rows: Rows, span: Any, nodes: int = KNOWN_FRAILTY_NODES
    ) -> Curve:
        eta = self.linear_predictor(params, rows)
        curve = self.link.cumulative(self.baseline, self._own(params, rows), span, eta, nodes)
        return self._raised(params, curve)

    def by_period(
        self, params: Params, rows: Rows, knots: Any, start: ByRow | None, stop: ByRow, log_w: Array
    ) -> Array:
        """The cumulative hazard between a frailty's knots, shaped (row, period) as `log_w` is."""

        def within(start: ByRow | None, stop: ByRow, log_w: ByRow) -> ByRow:
            value = self.cumulative(params, rows, self.span(start, stop)).at(log_w)
            return jnp.where(stop <= (0 if start is None else start), 0.0, value)

        if not len(knots):
            return within(start, stop, log_w[:, 0])[:, None]
        start = jnp.zeros_like(stop) if start is None else start
        return jax.vmap(within, 1, 1)(*periods(knots, start, stop), log_w)

    def time_to_reach(
        self, params: Params, rows: Rows, start: ByRow, log_w: ByRow, target: ByRow
    ) -> ByRow:
        """When the hazard from `start` adds up to `target`; infinite if it never does."""
        own, eta = self._own(params, rows), self.linear_predictor(params, rows)
        if self.fixed_loading != 1:
            log_w = Raised.exponent(self.loading(params), log_w)
        arguments = (start, eta, log_w, target, self.typical_time)
        return self.link.time_to_reach(self.baseline, own, *arguments)

    def floor(self, params: Params, rows: Rows) -> ByRow | None:
        """The least log W that each row allows, if the link sets one."""
        own, eta = self._baseline(params), self.linear_predictor(params, rows)
        return self.link.floor(self.baseline, own, rows.stratum, eta, self.horizon)

    def baseline_cumulative(self, params: Params, rows: Rows, t: ByRow) -> ByRow:
        return prepared.increment(self.baseline, self._own(params, rows), None, t)

    def breaks(self, params: Params, rows: Rows) -> Array | None:
        """The times at which a step function jumps, on the last axis."""
        return prepared.breaks(self.baseline, self._own(params, rows))

    def _raised(self, params: Params, curve: Curve) -> Curve:
        return curve if self.fixed_loading == 1 else Raised(curve, self.loading(params))

    def _baseline(self, params: Params) -> Params:
        return part_params(params, f"{self.prefix}baseline")

    def _own(self, params: Params, rows: Rows) -> dict[str, Array]:
        """The baseline's parameters for each row; with one stratum, no gather."""
        own = {name: jnp.asarray(value) for name, value in self._baseline(params).items()}
        if rows.stratum is not None:
            return {name: value[rows.stratum] for name, value in own.items()}
        return {name: value[0] if value.ndim == 1 else value for name, value in own.items()}
