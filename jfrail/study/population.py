"""Data from a design alone: so many clusters, with covariates drawn from distributions."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jfrail.baseline import Baseline
from jfrail.core import limits
from jfrail.core.errors import ModelError
from jfrail.core.parts import Scales
from jfrail.data.design import Outcome
from jfrail.data.design.evaluate import Evaluator
from jfrail.data.design.formula import read_formula
from jfrail.data.design.groupings import read_groupings
from jfrail.data.design.windows import Windows
from jfrail.density.bound import BoundModel
from jfrail.density.effects.build import Levels as GroupLevels
from jfrail.density.effects.build import levels_of
from jfrail.density.evaluate import to_centred
from jfrail.density.link import Link
from jfrail.frailty import Frailty
from jfrail.model.names import DEFAULT_FRAILTY, read_part, read_structures
from jfrail.sampling.options import checked_seed, one_of, whole_number
from jfrail.simulation.censoring import Censoring, checked_share, read_censoring, read_visits
from jfrail.simulation.coding import RESERVED, Coding, template_of
from jfrail.simulation.distributions import Levels, draw_times, read_distribution
from jfrail.simulation.effects import refuse_values
from jfrail.simulation.recruitment import (
    Columns,
    Recruitment,
    read_copula,
    read_covariates,
    read_size,
)
from jfrail.simulation.simulator import (
    MAX_EVENTS,
    PILOT_SUBJECTS,
    Centred,
    Simulator,
    check_frailties,
)

_RESPONSES = {
    "single": "Surv(time, status)",
    "recurrent": "Surv(start, stop, status)",
    "counts": "Counts(start, stop, count)",
    "interval": "Interval(left, right)",
}


@dataclass(frozen=True)
class Population:
    """Whom a study recruits. Every data set drawn from it has new covariates and entry times."""

    bound: BoundModel
    """The model, on made-up rows that only give the formula its names and levels."""
    recruitment: Recruitment
    coding: Coding
    entry: Any
    censoring: Censoring
    visits: int | np.ndarray
    max_events: int
    frailties: bool

    def _recruit(
        self, rng: np.random.Generator, complete: bool, copies: int = 1
    ) -> tuple[Columns, Simulator]:
        """New subjects, and their simulator, whose design keeps the made-up `table`."""
        design, recruitment = self.bound.design, self.recruitment.times(copies)
        clusters, sizes, kind = recruitment.clusters, recruitment.sizes(rng), design.outcome.kind
        limits.check(limits.ROWS, count := int(sizes.sum()), "The design")
        cluster = np.repeat(np.arange(clusters), sizes)
        columns = {"id": cluster + 1, "subject": np.arange(count) + 1}
        if design.groupings:
            # Each copy repeats the labels, since a map or a pedigree knows no others.
            copy, place = np.divmod(cluster, self.recruitment.clusters)
            columns = {"id": place + 1, "subject": columns["subject"] - copy.searchsorted(copy)}
        columns |= recruitment.covariates(cluster, rng)
        origin = np.zeros(count)
        if self.entry is not None:
            columns["entry"] = origin = draw_times("entry", self.entry, count, rng)

        # Counts are taken between visits; any other subject has a single, open window.
        visits = self.visits if kind == "counts" and np.ndim(self.visits) else np.zeros(0)
        edges = np.maximum(np.concatenate([[0.0], np.ravel(visits), [np.inf]]), origin[:, None])
        subject, place = np.nonzero(edges[:, 1:] > edges[:, :-1])
        start, stop = edges[subject, place], edges[subject, place + 1]
        windows = Windows(subject, subject, start, stop, origin, kind in ("start_stop", "counts"))

        design = replace(
            design,
            outcome=replace(Outcome.blank(kind, origin), entry=origin),
            covariates=self.coding.covariates(columns, cluster, complete),
            clusters=pd.RangeIndex(1, clusters + 1),
            subject=None if design.subject is None else np.arange(count),
            notes=(),
        )
        bound = replace(self.bound, design=design)
        bound = _with_levels(bound, columns) if design.groupings else bound
        return columns, Simulator(bound, windows, self.censoring, self.visits, self.max_events)

    def example(self) -> BoundModel:
        """The model on one set of recruits, which is always the same."""
        return self._recruit(np.random.default_rng(1), False)[1].bound

    def pilot(self) -> Simulator:
        """A large sample of the population, which is always the same."""
        own = self.recruitment
        copies = math.ceil(PILOT_SUBJECTS / round(own.clusters * own.mean_size))
        columns, pilot = self._recruit(np.random.default_rng(1), False, copies)
        design = replace(pilot.bound.design, table=pd.DataFrame(columns))
        return replace(pilot, bound=replace(pilot.bound, design=design))

    def aimed(self, params: Centred, share: float | None) -> "Population":
        """With dropout that censors this share of the whole population."""
        if share is None:
            return self
        return replace(self, censoring=self.pilot().aimed(params, share).censoring)

    def table(
        self, params: Centred, rng: np.random.Generator, complete: bool = True
    ) -> pd.DataFrame:
        """With `complete`, a table whose fit would have other coefficients is an error."""
        columns, simulator = self._recruit(rng, complete)
        drawn = simulator.draw(params, rng)
        columns = {name: values[drawn.rows] for name, values in columns.items()}
        columns |= _outcome_columns(drawn.outcome)
        if self.frailties:
            columns |= drawn.true_columns(simulator.bound.design.covariates.cluster)
        return pd.DataFrame(columns, copy=False)


def _with_levels(bound: BoundModel, columns: Columns) -> BoundModel:
    """With the levels that these recruits have, checked as those of a fit would be."""
    design, blank = bound.design, bound.design.outcome
    data = Evaluator(pd.DataFrame(columns, copy=False), design.memory)
    groupings, level, z = read_groupings(design.parsed, data)
    covariates = replace(design.covariates, level=level, z=z)
    # Any outcome will do: it only scales the default priors, which a simulation never reads.
    outcome = replace(blank, stop=blank.start + 1, events=blank.events + 1)
    design = replace(design, covariates=covariates, groupings=groupings, outcome=outcome)
    has_frailty = not bound.frailty.is_constant
    design, levels = levels_of(design, bound.levels.structures, bound.link, has_frailty)
    return replace(bound, design=replace(design, outcome=blank), levels=levels)


def _outcome_columns(outcome: Outcome) -> dict[str, np.ndarray]:
    return {
        "right": {"time": outcome.stop, "status": outcome.events},
        "start_stop": {"start": outcome.start, "stop": outcome.stop, "status": outcome.events},
        "counts": {"start": outcome.start, "stop": outcome.stop, "count": outcome.counts},
        "interval": {"left": outcome.stop, "right": outcome.upper},
    }[outcome.kind]


def _terms(formula: Any, laws: Mapping[str, Any], strata: str | None) -> list[str]:
    if strata is not None and not isinstance(laws.get(str(strata)), np.ndarray | Levels):
        raise ModelError(f"strata={strata!r} must name a covariate that is a list of values.")
    terms = [f"strata({name})" if name == strata else name for name in laws]
    if formula is not None:
        right = formula.strip().removeprefix("~").strip() if isinstance(formula, str) else ""
        if not right or re.search(r"~|\b(cluster|entry)\s*\(", right):
            raise ModelError(
                "formula is the covariates' terms alone, such as 'treated * age + factor(stage)'; "
                f"the design adds the outcome, cluster() and entry(). Got {formula!r}."
            )
        terms = [right] + [f"strata({strata})"] * (strata is not None)
    return terms


def _whole_formula(
    outcome: str, terms: list[str], entry: bool, frailty: Any, effects: Collection[str]
) -> tuple[str, Frailty]:
    """And the frailty. As in a fit, normal effects come with none unless it is asked for."""
    is_single = outcome in ("single", "interval")
    entries = ["entry(entry)" if is_single else "entry(entry, subject)"] * entry

    def joined(*cluster: str) -> str:
        return f"{_RESPONSES[outcome]} ~ {' + '.join([*terms, *cluster, *entries])}"

    whole, part = joined("cluster(id)"), read_part("frailty", frailty)
    has_groups = "|" in whole and read_formula(whole).groups
    if not has_groups or not (frailty is DEFAULT_FRAILTY or part.is_constant):
        return whole, part
    if lone := read_formula(joined(), effects=effects).cluster:
        raise ModelError(
            f"A fit reads a lone (1 | {lone.text}) as the frailty. For normal effects, pass "
            f"effects={{{lone.label!r}: 'normal'}} here and to the fit. For a frailty in each "
            "cluster, leave the term out."
        )
    return joined(), read_part("frailty", None)


def _recruitment(
    clusters: int, size: Any, covariates: Any, cluster_covariates: Any, correlation: Any
) -> Recruitment:
    sizes = read_size(size)
    largest = int(sizes.values @ sizes.chances if isinstance(sizes, Levels) else sizes.max())
    limits.check(limits.ROWS, whole_number("clusters", clusters, 1) * largest, "The design")
    by_subject = read_covariates(covariates, RESERVED)
    by_cluster = read_covariates(cluster_covariates, [*RESERVED, *by_subject])
    cells = clusters * largest * (len(by_subject) + len(by_cluster))
    limits.check(limits.DESIGN_CELLS, cells, "The design")
    if not isinstance(sizes, Levels):
        sizes = np.resize(sizes.astype(np.int64), clusters)
    copula = read_copula(correlation, by_subject, by_cluster)
    return Recruitment(int(clusters), sizes, by_subject, by_cluster, copula)


def population_of(
    *,
    clusters: int,
    size: Any = 2,
    covariates: Mapping[str, Any] | None = None,
    cluster_covariates: Mapping[str, Any] | None = None,
    correlation: float | Mapping[str, float] | None = None,
    formula: str | None = None,
    strata: str | None = None,
    entry: Any = None,
    frailty: str | Frailty = DEFAULT_FRAILTY,
    baseline: str | Baseline = "weibull",
    link: str | Link = "log",
    effects: Mapping[str, Any] | None = None,
    outcome: str = "single",
    censoring: Any = None,
    visits: int | Sequence[float] | None = None,
    max_events: int = MAX_EVENTS,
    frailties: bool = False,
) -> Population:
    """Check the options of `simulate`."""
    one_of("outcome", outcome, tuple(_RESPONSES))
    recruitment = _recruitment(clusters, size, covariates, cluster_covariates, correlation)
    laws = recruitment.laws
    limits.check(limits.ROWS, whole_number("max_events", max_events, 1), "max_events")

    inspections = read_visits(visits)
    are_listed = isinstance(inspections, np.ndarray)
    if visits is not None and not (outcome == "interval" or (outcome == "counts" and are_listed)):
        raise ModelError("visits is for outcome='interval' or, as a list of times, for 'counts'.")
    ending = read_censoring(np.max(inspections) if censoring is None and are_listed else censoring)

    terms, structures = _terms(formula, laws, strata), read_structures(effects)
    whole, family = _whole_formula(outcome, terms, entry is not None, frailty, structures)
    design = template_of(whole, laws, formula is None, tuple(structures))
    check_frailties(frailties, laws, design)
    cells = round(clusters * recruitment.mean_size) * len(design.coef_names)
    limits.check(limits.DESIGN_CELLS, cells, "The design")
    parts = family, read_part("baseline", baseline)
    transform = read_part("link", link)
    if not transform.is_normalised and math.isinf(ending.end):
        raise ModelError("constraint='truncate' needs an end to the study: give censoring a time.")
    one, width = np.ones(()), len(design.coef_names)
    scales = Scales(
        one, one, np.asarray(ending.end if math.isfinite(ending.end) else 1.0), one, one
    )
    template = BoundModel(design, *parts, transform, {}, scales, np.zeros(width), np.ones(width))
    # Building this is what refuses a combination of parts, or knots that need data.
    _ = template.likelihood
    population = Population(
        replace(template, levels=GroupLevels(structures)),
        recruitment,
        Coding(design),
        None if entry is None else read_distribution("entry", entry),
        ending,
        inspections,
        max_events,
        frailties,
    )
    if not design.groupings:
        return population
    return replace(population, bound=replace(template, levels=population.example().levels))


def simulate(
    params: Mapping[str, Any],
    *,
    clusters: int,
    size: Any = 2,
    covariates: Mapping[str, Any] | None = None,
    cluster_covariates: Mapping[str, Any] | None = None,
    correlation: float | Mapping[str, float] | None = None,
    formula: str | None = None,
    strata: str | None = None,
    entry: Any = None,
    frailty: str | Frailty = DEFAULT_FRAILTY,
    baseline: str | Baseline = "weibull",
    link: str | Link = "log",
    effects: Mapping[str, Any] | None = None,
    outcome: str = "single",
    censoring: Any = None,
    censoring_rate: float | None = None,
    visits: int | Sequence[float] | None = None,
    max_events: int = MAX_EVENTS,
    frailties: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """A data set from a design alone. `table.attrs["formula"]` is the formula that fits it.

    There are `clusters` clusters of `size` subjects: a number, a list to be used in turn, or a
    distribution such as "Poisson(4)", given that it is not 0. `covariates` are drawn for each
    subject and `cluster_covariates` for each cluster. Each is a distribution, such as
    "Normal(0, 1)" or "Bernoulli(0.5)", a dict from levels to their probabilities, or a list of
    values to be used in turn. `correlation`, a number or a dict such as {"age:bmi": 0.4}, joins
    them by a Gaussian copula.

    `formula` gives the terms, such as "treated * age + factor(stage)"; by default each covariate
    is one. `params["coef"]` follows their order. `strata` names a listed covariate, which then
    picks the baseline and has no coefficient. `entry` is the distribution of the times of
    delayed entry among those who enter.

    A term such as (1 + treated | id) gives normal effects to `id`, the cluster, to `subject` or
    to the values of a covariate, and `effects` relates their levels, as in `Model`. The clusters
    then have a frailty only if `frailty` names one.

    `outcome` is "single", "recurrent", "counts" (between the listed `visits`) or "interval".
    The other options are those of `Model.simulate`, but by default nobody is censored.
    """
    rng = np.random.default_rng(checked_seed(seed))
    population = population_of(
        clusters=clusters,
        size=size,
        covariates=covariates,
        cluster_covariates=cluster_covariates,
        correlation=correlation,
        formula=formula,
        strata=strata,
        entry=entry,
        frailty=frailty,
        baseline=baseline,
        link=link,
        effects=effects,
        outcome=outcome,
        censoring=censoring,
        visits=visits,
        max_events=max_events,
        frailties=frailties,
    )
    refuse_values(population.bound, params)
    centred = to_centred(population.bound, params)
    table = population.aimed(centred, checked_share(censoring_rate)).table(centred, rng, False)
    table.attrs["formula"] = population.bound.design.formula
    return table
