"""What is left out in turn, clusters or rows, and the likelihood of each given the rest."""

from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jfrail.core.compiling import program
from jfrail.core.errors import ModelError
from jfrail.core.parts import Params, draw_count
from jfrail.data.design import Design
from jfrail.density.bound import Bound
from jfrail.density.likelihood import Likelihood
from jfrail.posterior.comparison.rows import AnyDesign, regrouped, row_clusters, row_outcomes, taken
from jfrail.posterior.prediction.threads import in_threads, put, runs_of_draws

Matrix = Float[np.ndarray, "unit draw"]
Draws = dict[str, np.ndarray]

_MOST_VALUES = 2**22
_MOST_ROWS = 2**14


@program
def _per_slot_by_draw(likelihood: Likelihood, draws: Params) -> Array:
    return jax.lax.map(likelihood.per_slot, draws)


def _emptied(design: Design, rows: np.ndarray) -> Design:
    """With nothing observed in the masked rows. A subject's survival to entry still counts."""
    old = design.outcome
    outcome = replace(
        old,
        stop=np.where(rows, old.start, old.stop),
        events=np.where(rows, 0, old.events),
        counts=np.where(rows, 0, old.counts),
        upper=np.where(rows, np.inf, old.upper),
    )
    return replace(design, outcome=outcome)


class Clusters:
    """Whole clusters with all their outcomes, which are independent given the parameters."""

    noun = "cluster"

    def __init__(self, bound: Bound) -> None:
        self.bound = bound
        codes = self._codes = row_clusters(bound.design)
        self._outcome = row_outcomes(bound.design)
        self._by_cluster = np.argsort(codes, kind="stable")
        self._sizes = np.bincount(codes, minlength=len(bound.design.clusters))
        self._firsts = np.cumsum(self._sizes) - self._sizes
        self._has_rows = np.zeros((len(bound.outcomes), len(self._sizes)), bool)
        self._has_rows[self._outcome, codes] = True

    @property
    def labels(self) -> pd.Index:
        return self.bound.design.clusters

    @property
    def given(self) -> str:
        """What a unit's prediction is conditional on."""
        return "all other clusters"

    def without(self, unit: int) -> Bound:
        """The same model and priors, of the data less this unit."""
        return self._less(self.bound, unit)

    def log_likelihood(self, units: np.ndarray, draws: Draws) -> Matrix:
        """Of each of these units, given the rest of the data and each draw."""
        # A likelihood needs a row of every outcome, so other units may have to lend one.
        lacking = self._has_rows[~self._has_rows[:, units].any(axis=1)]
        lenders = np.unique(lacking.argmax(axis=1))
        return self._log_likelihood(np.append(units, lenders), draws)[: len(units)]

    def chunks(self, draws: int) -> Iterator[np.ndarray]:
        """All the units, in runs whose likelihood at so many draws takes little memory."""
        rows = np.cumsum(self._rows_needed())
        first, most = 0, 2 ** max(0, (_MOST_VALUES // draws).bit_length() - 1)
        while first < len(rows):
            last = min(first + most, int(np.searchsorted(rows, rows[first] + _MOST_ROWS)))
            yield np.arange(first, last)
            first = last

    def _log_likelihood(self, units: np.ndarray, draws: Draws) -> Matrix:
        return self._evaluate(self._copies(units)[0], draws)

    def _less(self, bound: Bound, unit: int) -> Bound:
        design = taken(bound.design, np.flatnonzero(self._codes != unit))
        if emptied := [name for name, own in design.outcomes.items() if not len(own.table)]:
            raise ModelError(
                f"Only {self.noun} {self.labels[unit]} has rows of {emptied[0]}, so no refit can "
                "leave it out. Fit the model without that outcome."
            )
        return bound.with_design(design)

    def _rows_needed(self) -> np.ndarray:
        return self._sizes

    def _copies(self, clusters: np.ndarray) -> tuple[AnyDesign, np.ndarray]:
        """A design of these clusters, repeats counting as new ones; and the rows it took."""
        sizes = self._sizes[clusters]
        copy = np.repeat(np.arange(len(clusters)), sizes)
        shift = self._firsts[clusters] - (np.cumsum(sizes) - sizes)
        rows = self._by_cluster[np.arange(len(copy)) + shift[copy]]
        order = np.argsort(self._outcome[rows], kind="stable")
        design = taken(self.bound.design, rows[order])
        return regrouped(design, copy[order], pd.RangeIndex(len(clusters))), rows[order]

    def _evaluate(self, design: AnyDesign, draws: Draws) -> Matrix:
        bound = self.bound.with_design(design)
        likelihood, slots = bound.likelihood, bound.cluster_slots
        values = np.empty((len(slots), draw_count(draws)))

        def fill(run: slice) -> None:
            own = {name: value[run] for name, value in draws.items()}
            put(values[:, run], np.arange(len(slots)), _per_slot_by_draw(likelihood, own), slots)

        in_threads(fill, runs_of_draws(values.shape[1]))
        return values


class SingleRows(Clusters):
    """Rows: the likelihood of a row's cluster, over that of the cluster without it."""

    noun = "row"

    @property
    def labels(self) -> pd.Index:
        return self.bound.only.design.table.index

    @property
    def given(self) -> str:
        return "all other rows, including those of its own cluster"

    def without(self, unit: int) -> Bound:
        left_out = np.arange(len(self.labels)) == unit
        return self.bound.with_design(_emptied(self.bound.only.design, left_out))

    def log_likelihood(self, units: np.ndarray, draws: Draws) -> Matrix:
        clusters = self._codes[units]
        distinct, which = np.unique(clusters, return_inverse=True)
        design, rows = self._copies(np.append(clusters, distinct))
        left_out = np.append(units, np.full(len(distinct), -1))[row_clusters(design)]
        values = self._evaluate(_emptied(design.outcomes[""], rows == left_out), draws)
        return values[len(units) + which] - values[: len(units)]

    def _rows_needed(self) -> np.ndarray:
        return self._sizes[self._codes]
