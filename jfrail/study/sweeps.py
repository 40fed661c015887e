"""Scenarios × models × replicates."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jfrail.core.errors import ConvergenceWarning, JfrailError, warn
from jfrail.core.parts import EDITION
from jfrail.posterior.diagnostics import cautions
from jfrail.posterior.optimum import optimise
from jfrail.posterior.summary import hpd
from jfrail.study import functions, intervals, maximum_likelihood
from jfrail.study.again import Again, as_fit
from jfrail.study.estimands import Estimands, described
from jfrail.study.fitting import Replicate, attempt, fit_all, log_scores, recorded
from jfrail.study.folder import Record, described_scenario, edition_in, number, with_order
from jfrail.study.matching import relabelled
from jfrail.study.models import Tables
from jfrail.study.results import Sweep
from jfrail.study.scenario import Scenario, Source
from jfrail.study.schema import Study, read_study
from jfrail.study.trial import Trial
from jfrail.study.workers import Execution, records_of, stream

_LPML_DRAWS = 500


class _Summary(NamedTuple):
    estimates: list[float | None]
    """The mean, the standard deviation and the ends of the 95% HPD interval."""
    intervals: intervals.Intervals


def _summarised(draws: list[np.ndarray]) -> list[_Summary]:
    values = np.array(draws, float).reshape(len(draws), -1)
    with np.errstate(all="ignore"):
        estimates = np.column_stack([values.mean(1), values.std(1, ddof=1), *hpd(values)])
    numbers = np.where(np.isfinite(estimates), estimates, np.array(None)).tolist()
    return list(map(_Summary, numbers, intervals.from_draws(values)))


def _summaries(fits: list[Any]) -> list[dict[str, _Summary]]:
    """By fit and label. Fits of one length cost less together than apart."""
    alike: dict[int, dict[tuple[int, str], np.ndarray]] = {}
    for place, fit in enumerate(fits):
        for label, draws in {} if isinstance(fit, Exception) else fit.columns.items():
            # With change points, a fit reports the hazard at times that differ between replicates.
            if not label.startswith(fit.posterior.model.parameters.varying):
                alike.setdefault(draws.size, {})[place, label] = draws.ravel()
    found: list[dict[str, _Summary]] = [{} for _ in fits]
    for columns in alike.values():
        for (place, label), own in zip(columns, _summarised([*columns.values()]), strict=True):
            found[place][label] = own
    return found


class _SweepJob:
    def __init__(self, study: Study, edition: int = EDITION) -> None:
        self.replicates, self.seed, self.min_ess = study.replicates, study.seed, study.min_ess
        self.models, self.estimands = study.models, Estimands(study.estimands)
        self.scenarios: dict[str, Any] = {}
        self.contested: dict[str, list[str]] = {}
        scenarios, fingerprints, said = {}, dict[str, Any](), set[str]()
        for name, given in study.scenarios.items():
            try:
                self.scenarios[name], scenarios[name] = self._source(given, edition)
                trial = self._trial(name)
            except JfrailError as error:
                raise type(error)(f"In scenario {name!r}: {error}") from error.__cause__
            self.contested[name], notes = trial.rivals()
            for note in (note for note in notes if note not in said):
                warn(f"In scenario {name!r}, {note}")
            said.update(notes)
            fingerprints |= {name: trial.fingerprints} if trial.fingerprints else {}
        self.description = {
            "kind": "sweep",
            "seed": study.seed,
            "min_ess": study.min_ess,
            "scenarios": scenarios,
            "models": {name: with_order(model) for name, model in study.models.items()},
            **({"estimands": described(study.estimands)} if study.estimands else {}),
            **({"functions": fingerprints} if fingerprints else {}),
        }

    def _source(self, given: dict[str, Any], edition: int) -> tuple[Source, dict[str, Any]]:
        """And what a folder keeps of it."""
        if "generator" in given:
            return functions.Generated(given, edition), given
        scenario = Scenario(given, edition, self.estimands)
        return scenario, described_scenario(given, scenario.request.formula)

    def _trial(self, name: str) -> Trial:
        def streams(kind: str, *labels: Any) -> np.random.Generator:
            return stream(self.seed, kind, name, *labels)

        return Trial(self.scenarios[name], self.models, self.estimands, streams)

    def table(self, scenario: str, index: int) -> Tables:
        return self.scenarios[scenario].table(stream(self.seed, "data", scenario, index))

    def run(self, scenario: str, indices: list[int], batch: int) -> list[Record]:
        tables = [attempt(self.table, scenario, index) for index in indices]
        records: list[Record] = [
            {"scenario": scenario, "replicate": index, "fits": {}} for index in indices
        ]
        for name, model in self.models.items():
            if "analysis" in model or "method" in model:
                pairs = zip(indices, tables, strict=True)
                found = (attempt(self._estimated, scenario, i, name, table) for i, table in pairs)
                rows = [recorded(dict, x) if isinstance(x, Exception) else x[1] for x in found]
            else:
                fits = self._sampled(scenario, indices, name, tables, batch)
                tasks = zip(fits, _summaries(fits), strict=True)
                rows = [recorded(self._row, fit, summary, scenario, name) for fit, summary in tasks]
            for record, row in zip(records, rows, strict=True):
                record["fits"][name] = row
        return records

    def fit(self, scenario: str, index: int, model: str) -> tuple[Any, Record]:
        """One fit again: what the user would have had from its method, and its record."""
        given, table = self.models[model], self.table(scenario, index)
        if "analysis" in given or "method" in given:
            result, record = self._estimated(scenario, index, model, table)
            return (result if "analysis" in given else optimise(result, with_prior=False)), record
        (fit,) = self._sampled(scenario, [index], model, [table], 1, True)
        if isinstance(fit, Exception):
            raise fit
        return as_fit(fit.posterior), self._row(fit, _summaries([fit])[0], scenario, model)

    def _estimated(self, scenario: str, index: int, name: str, table: Any) -> tuple[Any, Record]:
        """The user's result or the model that was maximised, and the record."""
        source, model = self.scenarios[scenario], self.models[name]
        if "analysis" in model:
            rng = stream(self.seed, "fit", scenario, index, name)
            result = functions.analyse(model["analysis"], table, rng)
            return result, functions.record_of(result, source)
        bound = source.bound_model(model, table)
        matches = source.matches(model, bound.design)
        return bound, maximum_likelihood.record_of(bound, source, self.estimands, matches)

    def _sampled(
        self,
        scenario: str,
        indices: list[int],
        name: str,
        tables: list[Any],
        batch: int,
        with_effects: bool = False,
    ) -> list[Replicate | Exception]:
        source, model = self.scenarios[scenario], self.models[name]
        bounds = [attempt(source.bound_model, model, table) for table in tables]
        streams = (stream(self.seed, "fit", scenario, index, name) for index in indices)
        seeds = [int(own.integers(2**62)) for own in streams]
        return fit_all(bounds, seeds, self.min_ess, batch, False, with_effects)

    def _row(
        self, fit: Replicate, summary: dict[str, _Summary], scenario: str, model: str
    ) -> Record:
        bound, pooled, lpml = fit.posterior.model, fit.posterior.pooled, np.nan
        matches = self.scenarios[scenario].matches(self.models[model], bound.design)
        summary = relabelled(summary, matches)
        if model in self.contested[scenario]:
            places = fit.thinned(_LPML_DRAWS)
            lpml = log_scores(bound.likelihood, {k: v[places] for k, v in pooled.items()})[0]
        if self.estimands.asked and (derived := self.estimands.of_draws(bound, pooled, matches)):
            summary = summary | dict(zip(derived, _summarised([*derived.values()]), strict=True))
        truths = self.scenarios[scenario].truths_at(bound, pooled, summary, matches)
        return {
            "message": " ".join([*bound.notes, *cautions(fit.posterior, fit.columns)]),
            "lpml": number(lpml),
            "parameters": {
                label: [number(truths[label]), *own.estimates] for label, own in summary.items()
            },
            "intervals": {label: own.intervals for label, own in summary.items()},
        }


def sweep(
    study: Mapping[str, Any] | str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    batch: int | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
) -> Sweep:
    """Simulate every scenario many times, and fit every model to each data set.

    `study` is a dict or a TOML file with the keys `replicates`, `seed`, `min_ess`, `common`,
    `scenarios`, `grid`, `models` and `estimands`. Results go to the folder `out` as they come,
    and a second call runs only what it lacks. The work is done by `workers` on this machine (one a
    core), or by Dask if `scheduler` is a Client or an address. With a `batch` above 1, so many
    replicates run in step under vmap. None of these options changes the results beyond rounding.
    """
    read = read_study(study)
    job = _SweepJob(read, edition_in(out))
    records = records_of(job, Execution(out, workers, batch, scheduler, progress))
    again = Again(job)
    result = Sweep(records, list(job.scenarios), list(job.models), read.factors, again)
    again.stored = result.replicates
    counts = result.fits["status"].value_counts()
    failed, doubtful = (counts.get(status, 0) for status in ("failed", "not_converged"))
    if failed or doubtful:
        warn(
            f"Of {len(result.fits):,} fits, {failed:,} failed and {doubtful:,} did not converge. "
            "The table `fits` says which and why.",
            ConvergenceWarning,
        )
    messages = result.fits.loc[result.fits["status"] != "failed", "message"]
    messages = maximum_likelihood.warn_of_boundaries(messages)
    if len(cautioned := messages[messages != ""]):
        warn(
            f"Of {len(result.fits):,} fits, {len(cautioned):,} came with a caution, which the "
            f"table `fits` holds. The first is: {cautioned.iloc[0]}"
        )
    return result
