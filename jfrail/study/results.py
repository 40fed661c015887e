"""What a sweep found: its tables, and its measures with their Monte Carlo errors."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jfrail.core.errors import ModelError, some
from jfrail.sampling.options import one_of, whole_number
from jfrail.study import text
from jfrail.study.folder import Record
from jfrail.study.measures import MEASURES, PAIRED, RATES
from jfrail.study.summaries import differences_from, summary_of
from jfrail.study.tables import (
    KINDS,
    checked_interval,
    distinguishing,
    factor_table,
    level_text,
    read_records,
    with_factors,
)

Names = str | Sequence[str]

_PRINTED = ("bias", "empirical_se", "model_se", "rmse", "coverage", "width", "power", *RATES)
_PRINTED_PAIRS = ("mean", "relative_precision", "rmse", "coverage")


def checked_names(what: str, given: Names, known: Iterable[str]) -> list[str]:
    names, known = np.atleast_1d(np.array(given, object)).tolist(), tuple(known)
    return list(dict.fromkeys(one_of(what, name, known) for name in names or [given]))


def _only(what: str, given: str | None, known: Sequence[str]) -> str:
    if given is None and len(known) > 1:
        raise ModelError(f"Say which {what}: {some([repr(name) for name in known], 8)}.")
    return one_of(what, known[0] if given is None else given, tuple(known))


class Sweep:
    """`fits` has a row for each fit, and `replicates` one for each of its parameters.

    A fit that failed has a row in both, with the reason in `fits["message"]`.
    """

    def __init__(
        self,
        records: Iterable[Record],
        scenarios: list[str],
        models: list[str],
        factors: Mapping[str, Mapping[str, Any]] | None = None,
        again: Any = None,
    ) -> None:
        fits, rows, self._intervals = read_records(records, scenarios, models)
        self._factors, self._models, self._again = factor_table(scenarios, factors), models, again
        self._interval, self._counted = ("hpd", 0.95), ["converged", "not_converged"]
        self._recorded = rows[["low", "high"]].to_numpy(copy=True)
        self.fits = with_factors(fits, self._factors)
        self.replicates = self._with_intervals(with_factors(rows, self._factors))

    def _with_intervals(self, rows: pd.DataFrame) -> pd.DataFrame:
        low, high = self._recorded[rows.index].T
        low, high = self._intervals.ends(rows.assign(low=low, high=high), *self._interval).T
        return rows.assign(low=low, high=high)

    def select(
        self,
        *,
        scenarios: Names | Mapping[str, Any] | None = None,
        models: Names | None = None,
        parameters: Names | None = None,
        interval: str | None = None,
        level: float | None = None,
        converged_only: bool = False,
    ) -> "Sweep":
        """A part of the results, or the same with other intervals. Nothing is fitted again.

        `scenarios` are names, or a dict from the grid's factors to one or more of their levels.
        `interval` is "hpd", "equal_tailed" or "wald"; a method that has no posterior keeps its own
        kind. The first two are kept at the levels 0.5, 0.8, 0.9, 0.95 and 0.99.
        """
        chosen, (kind, old_level) = copy.copy(self), self._interval
        chosen._interval = checked_interval(
            kind if interval is None else interval, old_level if level is None else level
        )
        if scenarios is not None:
            chosen._factors = self._factors[self._factors.index.isin(self._scenarios(scenarios))]
        if models is not None:
            names = checked_names("model", models, self._models)
            chosen._models = [name for name in self._models if name in names]
        if converged_only:
            chosen._counted = ["converged"]
        chosen.fits, rows = (
            x[x["scenario"].isin(chosen._factors.index) & x["model"].isin(chosen._models)]
            for x in (self.fits, self.replicates)
        )
        if parameters is not None:
            labels = checked_names(
                "parameter", parameters, filter(None, rows["parameter"].unique())
            )
            rows = rows[rows["parameter"].isin(labels)]
        if converged_only:
            rows = rows[rows["status"] == "converged"]
        chosen.replicates = chosen._with_intervals(rows)
        return chosen

    def _scenarios(self, given: Names | Mapping[str, Any]) -> list[str]:
        if not isinstance(given, Mapping):
            return checked_names("scenario", given, self._factors.index)
        if not self._factors.shape[1]:
            raise ModelError("The study has no grid, so choose its scenarios by name.")
        kept = self._factors
        for name, levels in given.items():
            column = kept[one_of("factor", name, tuple(kept.columns))].map(level_text)
            wanted = [level_text(x) for x in np.atleast_1d(np.array(levels, object))]
            kept = kept[column.isin(checked_names(f"level of {name}", wanted, column.unique()))]
        return list(kept.index)

    def summary(self, converged_only: bool = False, *, robust: bool = False) -> pd.DataFrame:
        """A row for each scenario, model, parameter and measure, with its Monte Carlo error.

        `replicates` counts the fits behind a value, and `mc_low` and `mc_high` are a 95% interval
        for it. With `robust`, the errors of standard errors do not assume normal estimates.
        """
        counted = ["converged"] if converged_only else self._counted
        return with_factors(summary_of(self.fits, self.replicates, counted, robust), self._factors)

    def differences(self, reference: str | None = None, *, robust: bool = False) -> pd.DataFrame:
        """Each model less the `reference` (the first), on the replicates that both fitted."""
        if len(self._models) < 2:
            raise ModelError("Differences need two models, and there is only one.")
        name = self._models[0] if reference is None else _only("model", reference, self._models)
        return with_factors(differences_from(self._usable, name, robust), self._factors)

    @property
    def wins(self) -> pd.DataFrame:
        """How often each model had the highest LPML, among the replicates that all could fit."""
        table = summary_of(self.fits, self.replicates[:0], self._counted, False)
        table = table[table["measure"] == "wins"].drop(columns=["parameter", "measure"])
        table = table.rename(columns={"value": "wins"}).reset_index(drop=True)
        return with_factors(table, self._factors)

    @property
    def _usable(self) -> pd.DataFrame:
        return self.replicates[self.replicates["status"].isin(self._counted)]

    def data(self, replicate: int, scenario: str | None = None) -> Any:
        """The table of one replicate, counted from 0, drawn again; or one for each outcome."""
        return self._again.data(*self._replicate(replicate, scenario))

    def fit(self, replicate: int, scenario: str | None = None, model: str | None = None) -> Any:
        """One model's fit to one replicate, made again."""
        place = self._replicate(replicate, scenario)
        return self._again.fit(*place, _only("model", model, self._models))

    def _replicate(self, replicate: int, scenario: Any) -> tuple[str, int]:
        if self._again is None:
            raise ModelError("These results lack their study. Get them from jf.sweep.")
        if whole_number("replicate", replicate, 0) > (last := self.fits["replicate"].max()):
            raise ModelError(f"The replicates are numbered from 0 to {last}; got {replicate}.")
        names = list(self._factors.index)
        if isinstance(scenario, Mapping):
            names, scenario = self._scenarios(scenario), None
        return _only("scenario", scenario, names), int(replicate)

    def text(
        self, measures: Names | None = None, *, reference: str | None = None, robust: bool = False
    ) -> str:
        """What `print` shows, with a choice of measures; or the differences from a `reference`."""
        truths = self._usable.groupby("parameter", sort=False)["truth"].agg(["min", "max"])
        titles = {
            str(label): f"{label}, truly {least:.6g}" if least == most else str(label)
            for label, least, most in truths.itertuples()
        }
        known: Sequence[str]
        default: Sequence[str]
        if reference is None:
            table, known = self.summary(robust=robust), (*MEASURES, *RATES)
            default, opening = ("mean", *_PRINTED), ""
            if measures is None:
                table = text.without_needless(table)
        else:
            table, known = self.differences(reference, robust=robust), PAIRED
            default = _PRINTED_PAIRS
            opening = f"Each model less {reference!r}, on the replicates that both fitted."
        names = default if measures is None else checked_names("measure", measures, known)
        scenarios, count = distinguishing(self._factors), self.fits["replicate"].nunique()
        heading = text.paragraph(
            f"{count:,} replicate{'s' * (count != 1)}"
            + ", of which only the fits that converged count" * (len(self._counted) == 1)
            + f"; {self._interval_text()}.",
            opening,
            "Monte Carlo errors are in round brackets, and a share's 95% interval in square ones.",
        )
        blocks = text.blocks_of(table, names, scenarios, titles | {"": "Fits"})
        return "\n\n".join([heading, *blocks])

    def _interval_text(self) -> str:
        kind, level = self._interval
        rows = self._usable
        others = rows["model"][~self._intervals.is_posterior[rows.index]].unique()
        if kind != "wald" and len(others) == rows["model"].nunique():
            return f"{100 * level:g}% intervals"
        own = f" (for {some(list(others))}, the method's own)" if len(others) else ""
        return f"{100 * level:g}% {KINDS[kind]} intervals{own * (kind != 'wald')}"

    def __repr__(self) -> str:
        return self.text()

    def plot(
        self, measures: Names = ("bias", "rmse", "coverage"), parameters: Names | None = None
    ) -> Any:
        """A Matplotlib figure of the measures, with their 95% Monte Carlo intervals.

        It has a row for each parameter (by default, those with a true value), and a last row for
        wins and failures.
        """
        from jfrail.study.picture import plot_summary

        names, labels = checked_names("measure", measures, MEASURES), self._labels(parameters)
        scenarios, level = distinguishing(self._factors), self._interval[1]
        return plot_summary(self.summary(), names, labels, scenarios, level)

    def plot_nested_loop(
        self, measures: Names = ("bias", "rmse", "coverage"), parameter: str | None = None
    ) -> Any:
        """Each measure as steps along all the scenarios, with the grid's factors drawn below.

        The `parameter` is by default the first that has a true value.
        """
        from jfrail.study.nested_loop import plot_nested_loop

        names = checked_names("measure", measures, (*MEASURES, *RATES))
        label, table = self._labels(parameter)[0], self.summary()
        scenarios, level = distinguishing(self._factors), self._interval[1]
        return plot_nested_loop(table, names, label, scenarios, self._models, level)

    def plot_zip(self, parameter: str | None = None, *, zoom: float = 1.0) -> Any:
        """Every interval, ranked by how far it is from the truth, for each scenario and model.

        `zoom=0.2` shows the furthest fifth alone.
        """
        from jfrail.study.zip_plot import plot_zip

        label, rows = self._labels(parameter)[0], self._usable
        scenarios, level = distinguishing(self._factors), self._interval[1]
        rows = rows[rows["parameter"] == label]
        return plot_zip(rows, label, scenarios, level, self._interval_text(), zoom)

    def _labels(self, parameters: Names | None) -> list[str]:
        rows = self._usable
        known = list(rows["parameter"].unique())
        if parameters is not None:
            return checked_names("parameter", parameters, known)
        return list(rows["parameter"][rows["truth"].notna()].unique()) or known or [""]
