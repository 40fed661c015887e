"""Data from a design alone: so many clusters, with covariates drawn from distributions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jfrail.baseline import Baseline
from jfrail.core import limits
from jfrail.core.errors import ModelError
from jfrail.density.evaluate import to_centred
from jfrail.density.link import Link
from jfrail.frailty import Frailty
from jfrail.model.names import DEFAULT_FRAILTY, read_structures
from jfrail.sampling.options import checked_seed, whole_number
from jfrail.simulation.censoring import checked_share, read_censoring, read_visits
from jfrail.simulation.coding import RESERVED, Coding
from jfrail.simulation.distributions import Levels, read_distribution
from jfrail.simulation.effects import refuse_values
from jfrail.simulation.recruitment import Recruitment, read_copula, read_covariates, read_size
from jfrail.simulation.simulator import MAX_EVENTS, check_frailties
from jfrail.study.recruits import Population
from jfrail.study.template import (
    loadings_in,
    read_outcomes,
    template_design,
    template_model,
    with_formulas,
)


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
    formula: str | Mapping[str, str] | None = None,
    strata: str | None = None,
    entry: Any = None,
    frailty: str | Frailty = DEFAULT_FRAILTY,
    baseline: str | Baseline | Mapping[str, Any] = "weibull",
    link: str | Link | Mapping[str, Any] = "log",
    effects: Mapping[str, Any] | None = None,
    outcome: str | Mapping[str, str] = "single",
    terminal: str | Sequence[str] | None = None,
    transitions: Mapping[str, Sequence[str]] | None = None,
    censoring: Any = None,
    visits: int | Sequence[float] | None = None,
    max_events: int = MAX_EVENTS,
    frailties: bool = False,
    loadings: Mapping[str, Any] | None = None,
) -> Population:
    """Check the options of `simulate`. `loadings` are those among its parameters."""
    outcomes = read_outcomes(outcome, terminal, transitions)
    recruitment = _recruitment(clusters, size, covariates, cluster_covariates, correlation)
    laws = recruitment.laws
    limits.check(limits.ROWS, whole_number("max_events", max_events, 1), "max_events")

    inspections = read_visits(visits)
    are_listed = isinstance(inspections, np.ndarray)
    kinds = outcomes.kinds.values()
    if visits is not None and not ("interval" in kinds or ("counts" in kinds and are_listed)):
        raise ModelError("visits is for outcome='interval' or, as a list of times, for 'counts'.")
    ending = read_censoring(np.max(inspections) if censoring is None and are_listed else censoring)

    structures, enters = read_structures(effects), entry is not None
    design, family = template_design(outcomes, laws, formula, strata, enters, frailty, structures)
    check_frailties(frailties, [*laws, *outcomes.kinds], design)
    width = sum(len(own.coef_names) for own in design.outcomes.values())
    limits.check(limits.DESIGN_CELLS, round(clusters * recruitment.mean_size) * width, "The design")
    return Population(
        template_model(design, family, baseline, link, structures, ending.end, loadings or {}),
        recruitment,
        {name: Coding(own) for name, own in design.outcomes.items()},
        outcomes.recurrent,
        None if entry is None else read_distribution("entry", entry),
        ending,
        inspections,
        max_events,
        frailties,
    ).with_levels()


def simulate(
    params: Mapping[str, Any],
    *,
    clusters: int,
    size: Any = 2,
    covariates: Mapping[str, Any] | None = None,
    cluster_covariates: Mapping[str, Any] | None = None,
    correlation: float | Mapping[str, float] | None = None,
    formula: str | Mapping[str, str] | None = None,
    strata: str | None = None,
    entry: Any = None,
    frailty: str | Frailty = DEFAULT_FRAILTY,
    baseline: str | Baseline | Mapping[str, Any] = "weibull",
    link: str | Link | Mapping[str, Any] = "log",
    effects: Mapping[str, Any] | None = None,
    outcome: str | Mapping[str, str] = "single",
    terminal: str | Sequence[str] | None = None,
    transitions: Mapping[str, Sequence[str]] | None = None,
    censoring: Any = None,
    censoring_rate: float | None = None,
    visits: int | Sequence[float] | None = None,
    max_events: int = MAX_EVENTS,
    frailties: bool = False,
    seed: int = 0,
) -> Any:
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

    `outcome` is "single", "recurrent", "gaps" (recurrent, on a clock that each event restarts),
    "counts" (between the listed `visits`) or "interval". A dict of these gives several outcomes,
    and so does `transitions`. It and `terminal` are as in `Model`, and `formula`, `baseline` and
    `link` may then be dicts. Outcomes whose times at risk differ come as a dict of tables.

    The other options are those of `Model.simulate`, but by default nobody is censored.
    """
    rng = np.random.default_rng(checked_seed(seed))
    params, loadings = loadings_in(params, frailty)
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
        terminal=terminal,
        transitions=transitions,
        censoring=censoring,
        visits=visits,
        max_events=max_events,
        frailties=frailties,
        loadings=loadings,
    )
    refuse_values(population.bound, params)
    centred = to_centred(population.bound, params)
    table = population.aimed(centred, checked_share(censoring_rate)).table(centred, rng, False)
    return with_formulas(table, population.bound.design)
