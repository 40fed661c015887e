"""What is left out in turn, clusters or rows, and the likelihood of each given the rest."""

from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jfrail.core.compiling import program
from jfrail.core.parts import Params
from jfrail.data.design import Design
from jfrail.density.bound import BoundModel
from jfrail.density.likelihood import Likelihood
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
    """Whole clusters, which are independent given the parameters."""

    noun = "cluster"

    def __init__(self, bound: BoundModel) -> None:
        self.bound = bound
        codes = bound.design.covariates.cluster
        self._by_cluster = np.argsort(codes, kind="stable")
        self._sizes = np.bincount(codes, minlength=len(bound.design.clusters))
        self._firsts = np.cumsum(self._sizes) - self._sizes

    @property
    def labels(self) -> pd.Index:
        return self.bound.design.clusters

    @property
    def given(self) -> str:
        """What a unit's prediction is conditional on."""
        return "all other clusters"

    def without(self, unit: int) -> BoundModel:
        """The same model and priors, of the data less this unit."""
        design = self.bound.design
        return replace(self.bound, design=design.take(design.covariates.cluster != unit))

    def log_likelihood(self, units: np.ndarray, draws: Draws) -> Matrix:
        """Of each of these units, given the rest of the data and each draw."""
        return self._evaluate(self._copies(units)[0], draws)

    def chunks(self, draws: int) -> Iterator[np.ndarray]:
        """All the units, in runs whose likelihood at so many draws takes little memory."""
        rows = np.cumsum(self._rows_needed())
        first, most = 0, 2 ** max(0, (_MOST_VALUES // draws).bit_length() - 1)
        while first < len(rows):
            last = min(first + most, int(np.searchsorted(rows, rows[first] + _MOST_ROWS)))
            yield np.arange(first, last)
            first = last

    def _rows_needed(self) -> np.ndarray:
        return self._sizes

    def _copies(self, clusters: np.ndarray) -> tuple[Design, np.ndarray]:
        """A design of these clusters, repeats counting as new ones; and the rows it took."""
        sizes = self._sizes[clusters]
        copy = np.repeat(np.arange(len(clusters)), sizes)
        shift = self._firsts[clusters] - (np.cumsum(sizes) - sizes)
        rows = self._by_cluster[np.arange(len(copy)) + shift[copy]]
        design = self.bound.design.take(rows)
        covariates = replace(design.covariates, cluster=copy)
        return replace(design, covariates=covariates, clusters=pd.RangeIndex(len(clusters))), rows

    def _evaluate(self, design: Design, draws: Draws) -> Matrix:
        bound = replace(self.bound, design=design)
        likelihood, slots = bound.likelihood, bound.cluster_slots
        values = np.empty((len(slots), len(draws["coef"])))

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
        return self.bound.design.table.index

    @property
    def given(self) -> str:
        return "all other rows, including those of its own cluster"

    def without(self, unit: int) -> BoundModel:
        left_out = np.arange(len(self.labels)) == unit
        return replace(self.bound, design=_emptied(self.bound.design, left_out))

    def log_likelihood(self, units: np.ndarray, draws: Draws) -> Matrix:
        clusters = self.bound.design.covariates.cluster[units]
        distinct, which = np.unique(clusters, return_inverse=True)
        design, rows = self._copies(np.append(clusters, distinct))
        left_out = np.append(units, np.full(len(distinct), -1))[design.covariates.cluster]
        values = self._evaluate(_emptied(design, rows == left_out), draws)
        return values[len(units) + which] - values[: len(units)]

    def _rows_needed(self) -> np.ndarray:
        return self._sizes[self.bound.design.covariates.cluster]
