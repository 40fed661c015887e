"""The fit that users hold. Methods import what they need, so that a plain fit starts quickly."""

import inspect
import math
import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jfrail.core.compiling import one_occasion
from jfrail.core.errors import ConvergenceWarning, advising, warn
from jfrail.core.files import check_output
from jfrail.model import pickling
from jfrail.posterior.change_points import by_outcome, counts_table, places_table
from jfrail.posterior.diagnostics import Diagnostics, cautions, convergence_problems, diagnose
from jfrail.posterior.draws import Posterior
from jfrail.posterior.summary import summary
from jfrail.posterior.text import fit_text

if TYPE_CHECKING:
    from jfrail.model.scores import Scores
    from jfrail.plots import Plots
    from jfrail.posterior.checks.outcomes import Checks
    from jfrail.posterior.comparison.evidence import Evidence

_Class = TypeVar("_Class", bound=type)

pickling.register()


def _answering(kind: _Class) -> _Class:
    """One answer may take many compiled calls, which need only one trace of a user's family."""
    for name, member in list(vars(kind).items()):
        if inspect.isfunction(member) and not name.startswith("_"):
            setattr(kind, name, advising(one_occasion()(member)))
    return kind


@_answering
class Fit:
    """Draws from a model's posterior. `Model.sample`, `jf.fit` and `jf.load` make one.

    In its tables, `mean` is a posterior mean, and `low` to `high` the HPD interval of `level`.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Arrays shaped (chain, draw, ...), named like a model's `params`."""
        return {name: value.copy() for name, value in self._posterior.draws.items()}

    def summary(self) -> pd.DataFrame:
        """Each free parameter's mean, sd, 95% HPD interval, Monte Carlo error, ESS and R-hat."""
        return self._summary.copy()

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnose(self._posterior, self._warnings)

    def sensitivity(self) -> pd.DataFrame:
        """How much each row of the summary depends on the priors, and on the likelihood.

        Each is raised to a power near 1, and the distance that the posterior moves is given for a
        doubling of that power. 0.05 is a shift of about 0.3 standard deviations, and from there
        on `diagnosis` says whether the data matter too.
        """
        from jfrail.posterior.sensitivity import sensitivity

        return sensitivity(self._posterior)

    def change_points(self, times: Sequence[float] | None = None) -> pd.DataFrame:
        """At each time, the probability of a change, and the baseline hazard over all models.

        `probability` is that of a change after the previous row's time and up to this one's.
        The times are the grid's, or without a grid 200 even steps. `hazard`, `low` and `high`
        are the mean and 95% HPD interval of the hazard just before the time. With several
        outcomes, here and in `change_point_counts`, the column `outcome` says whose a row is.
        """
        return by_outcome(self._posterior, lambda own: places_table(own, times))

    def change_point_counts(self) -> pd.DataFrame:
        """Each number of change points: its probability, and its odds against the likeliest."""
        return by_outcome(self._posterior, counts_table)

    def predict(
        self,
        newdata: Any,
        times: ArrayLike,
        kind: str = "survival",
        frailty: str | float | Sequence[str] = "marginal",
        *,
        outcome: str | None = None,
        given: float | None = None,
        state: str | None = None,
        history: Any = None,
        average: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """A prediction for each row at each time.

        The columns are `row` (the index of `newdata`), `time`, `mean`, `low`, `high`, `kind`,
        `frailty` (as used for that row), `given` and `extrapolated` (beyond follow-up). With
        several outcomes a column `outcome` or `state` tells a row's curves apart.

        Args:
            newdata: A frame, a dict of columns or a path; None for the fitted rows.
            times: Counted from 0. For quantiles they are probabilities, and the column
                `probability` stands in place of `time`.
            kind: "survival", "hazard", "cumulative_hazard", "recurrences" (the expected number
                of events), "restricted_mean", "quantile", "cumulative_incidence" (the chance of
                an outcome's first event, the others competing) or "state". With several outcomes,
                survival, its restricted mean and its quantiles are of the time to a final state,
                hazards are cause-specific, and recurrences are those before death.
            frailty: "marginal" for a new cluster, "cluster" for a further member of the row's
                own, or a number, which fixes the frailty. With normal effects, "marginal" is
                for a new level of every group, and "cluster" conditions on each level that the
                row names. A list such as ["centre"] conditions on those groups alone, and a
                number puts the effects at 0.
            outcome: One of several outcomes; by default, each that the kind applies to.
            given: A time up to which the subject is known to have had no event. With several
                outcomes it is in `state` then, and for an incidence or a hazard, it has had no
                event of that outcome. A history is cut there.
            state: The subject's state at `given`; by default the first.
            history: New subjects' rows up to now, in the form of the fitted data. Each subject
                gets one answer, given all its rows, from its own last time unless `given` is
                earlier. Its last covariates carry on, unless `newdata` has others.
            average: Predict for one subject picked at random from the rows. Of the fitted
                start-stop or count rows, only each subject's first is used.
        """
        from jfrail.posterior.prediction.curves import Options, predict

        options = Options(times, kind, frailty, outcome, given, state, history, average, level)
        return predict(self._posterior, newdata, options)

    def contrast(
        self,
        newdata: Any,
        reference: Any,
        times: ArrayLike,
        kind: str = "hazard",
        frailty: str | float | Sequence[str] = "marginal",
        *,
        scale: str = "ratio",
        outcome: str | None = None,
        given: float | None = None,
        state: str | None = None,
        history: Any = None,
        average: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The "ratio" or "difference" of two predictions: by default the marginal hazard ratio.

        `reference` has one row, or one for each row of `newdata`. With `average` the two are
        populations, of any sizes. The other arguments are those of `predict`.
        """
        from jfrail.posterior.prediction.curves import Options, contrast

        options = Options(times, kind, frailty, outcome, given, state, history, average, level)
        return contrast(self._posterior, newdata, reference, options, scale)

    def joint_survival(
        self,
        pair: Any,
        times: ArrayLike,
        other_times: ArrayLike | None = None,
        frailty: str | float | Sequence[str] = "marginal",
        *,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The chance that one member of a cluster outlasts `times` and another `other_times`.

        `pair` has two rows, or one for both. The times are paired in order, and by default equal.
        With normal effects the two share each level, unless their rows name different ones.
        """
        from jfrail.posterior.prediction.curves import joint_survival

        return joint_survival(self._posterior, pair, times, other_times, frailty, level)

    def frailties(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's frailty given its data: `cluster`, `mean`, `low`, `high` and `events`.

        Dynamic frailty has a row for each `period`, with its `start` and `stop`. Where a frailty
        can be exactly 0, `non_susceptible` is the chance that it is. Any normal effects are
        apart from the frailty, and `effects` gives them. With several outcomes, each also has a
        column `events[name]`.
        """
        from jfrail.posterior.prediction.heterogeneity import frailties

        return frailties(self._posterior, level)

    def effects(
        self, groups: str | Sequence[str] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The normal effects, on the log hazard scale, for each `group`, `level` and `term`.

        The other columns are `mean`, `sd`, `low` and `high`. Levels with no data are included.
        `groups` picks one group or several by name.
        """
        from jfrail.posterior.prediction.levels import effects

        return effects(self._posterior, groups, level)

    def dependence(self, *, level: float = 0.95) -> pd.DataFrame:
        """Those of `variance`, `kendall_tau`, `log_time_correlation`, `non_susceptible` that exist.

        Dynamic frailty has each period's variance and the correlations between periods instead.
        The column `exists` is the share of draws at which a measure does, and which are summarised.

        With normal effects those are given the effects. Each grouping, and the frailty, then also
        has its `log_hazard_variance`, `variance_share` and `median_hazard_ratio`. A grouping's
        intervals for the first and the last are both images of the HPD interval of its sd.
        """
        from jfrail.posterior.prediction.heterogeneity import dependence

        return dependence(self._posterior, level)

    def cross_ratio(
        self,
        times: ArrayLike,
        newdata: Any = None,
        frailty: str | float | Sequence[str] = "marginal",
        *,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The factor on a member's hazard when its twin fails at that time instead of surviving.

        Both have the covariates of a row of `newdata`; by default the mean ones of each stratum.
        They share the cluster and every level. `frailty` is as in `predict`.
        """
        from jfrail.posterior.prediction.heterogeneity import cross_ratio

        return cross_ratio(self._posterior, times, newdata, frailty, level)

    def criteria(self, refit: bool = False) -> pd.Series:
        """Scores of the whole model, with clusters as observations and the frailty integrated out.

        `lpml` and `elpd_loo` are log densities, so higher is better. `waic`, `dic`, `aic` and
        `bic` are deviances, so lower is better. `dic` plugs in the posterior mean on the
        unconstrained scale. `aic` and `bic` use the maximum likelihood, with p the free
        parameters and n the clusters. A change-point model has none of those three. `attrs`
        holds n, p and the effective numbers of parameters. `refit` is as in `loo`.

        Under normal effects the observations are those of `loo`, `dic` is left out, and the
        maximum is by Laplace's approximation. `attrs["left_out"]` says why any score is missing.
        `bic` compares only between fits with the same `attrs["unit"]` and `attrs["n"]`.
        """
        return self._scores.criteria(refit)

    def loo(self, refit: bool = False, unit: str = "cluster") -> pd.DataFrame:
        """The log density of each cluster, or with `unit="row"` each row, given all the others.

        `log_cpo` estimates it by importance sampling and `elpd_loo` with Pareto smoothing.
        `reliable` is False where `pareto_k` is too high for either; `refit=True` samples the
        model again without each such unit, marks it `refitted`, and gives the Monte Carlo error
        that remains as `refit_error`.

        With several outcomes a cluster is left out with all of them, and "row" is refused.
        Under normal effects, a cluster is predicted within its known levels; with no cluster term,
        a subject is. `unit` may instead name a group, whose levels are then predicted as new.
        `attrs["unit"]` and `attrs["given"]` say what is left out and what is conditioned on.
        """
        from jfrail.posterior.comparison.loo import PUBLIC_COLUMNS

        return self._scores.cross_validated(unit, refit)[PUBLIC_COLUMNS].copy()

    def predictive_loss(self, horizon: float, weight: float = math.inf, seed: int = 0) -> pd.Series:
        """Gelfand and Ghosh's `loss = penalty + misfit × weight / (weight + 1)`; lower is better.

        The outcome is each subject's time to its event, cut at `horizon`, or for recurrent events
        their number up to it. `penalty` sums the predictive variances for new clusters, and
        `misfit` the squared distances from the predictive means to the nearest values that the
        data allow. `mcse` is the Monte Carlo error of `loss`.
        """
        from jfrail.posterior.comparison.predictive import loss

        return loss(self._posterior, horizon, weight, seed)

    def predictive_coverage(
        self, levels: float | Sequence[float] = (0.5, 0.75, 0.9, 0.95, 0.99), seed: int = 0
    ) -> pd.DataFrame:
        """How many outcomes lie in their equal-tailed predictive intervals for a new cluster.

        A censored time or a count may be `undecided`. It adds to `coverage` its chance, under the
        model, of being inside, so that the `coverage` of a right model is near the level.
        """
        from jfrail.posterior.comparison.predictive import coverage

        return coverage(self._posterior, levels, seed)

    def log_evidence(self, seed: int = 0) -> "Evidence":
        """The log marginal likelihood by bridge sampling, as `value` and its Monte Carlo `error`.

        The difference between two models' values is their log Bayes factor. Unlike the other
        criteria it depends on the priors however much data there is.
        """
        from jfrail.posterior.comparison.evidence import log_evidence

        return log_evidence(self._posterior, seed)

    def residuals(self, *, outcome: str | None = None) -> pd.DataFrame:
        """Each row's `martingale` and `cox_snell` residuals, with its `cluster` and `events`.

        `expected` is the posterior mean of the row's cumulative hazard, its cluster's frailty
        included, and `martingale` is `events` less that. `cox_snell` is a censored unit exponential
        under the model: minus the log of marginal survival, or where the column `frailty` says
        "cluster", the cumulative hazard at one draw of the cluster's frailty. With intervals, it
        lies between `cox_snell` and `cox_snell_upper`. Like every check, it is conditional on any
        normal effects. Several outcomes come under a column `outcome`, unless that picks one.
        """
        from jfrail.posterior.checks.residuals import residuals

        return residuals(self._checks, outcome)

    def fitted_curves(
        self, by: str | None = None, *, outcome: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The data's own curve beside the posterior's, for each value of the column `by`.

        For the `kind` "survival", `observed` is Kaplan-Meier, or Turnbull's estimate with
        intervals. For "recurrences" it is the mean cumulative count. Under the model it lies
        between `observed_low` and `observed_high` at each `time`. `mean`, `low` and `high` are the
        fitted curve and its own uncertainty. The other columns are `group`, `at_risk`, `frailty`.

        With several outcomes, each `outcome` has Aalen and Johansen's "cumulative_incidence" or
        Ghosh and Lin's mean "recurrences" before death, and each `state` has its chance.
        """
        from jfrail.posterior.checks.incidence import fitted_curves

        return fitted_curves(self._checks, by, outcome, level)

    def fitted_counts(self, *, outcome: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's events so far beside its cumulative hazard, frailty included.

        For each `cluster` and `time`, `observed` should lie between `observed_low` and
        `observed_high`. `mean`, `low` and `high` are the cumulative hazard and its uncertainty.
        With normal effects and no cluster term, the levels of one group stand for the clusters.
        `outcome` is as in `residuals`.
        """
        from jfrail.posterior.checks.counts import fitted_counts

        return fitted_counts(self._checks, outcome, level)

    def goodness_of_fit(
        self, breaks: ArrayLike | None = None, by: str | None = None, *, outcome: str | None = None
    ) -> pd.DataFrame:
        """A test of the events against their expected numbers over time, for each value of `by`.

        Events are grouped at `breaks`, by default into fifths. `p_value` allows for the estimated
        parameters and for rows that share a frailty, gap times included. `outcome` is as in
        `residuals`.
        """
        from jfrail.posterior.checks.goodness import goodness_of_fit

        return goodness_of_fit(self._checks, breaks, by, outcome)

    @property
    def plot(self) -> "Plots":
        """`plot.<name>()` returns a Matplotlib figure, and `plot.names` lists those that apply."""
        from jfrail.model.view import FitView
        from jfrail.plots import Plots

        return Plots(FitView(self))

    def report(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, refit: bool | None = None
    ) -> None:
        """Write one self-contained HTML page: warnings, the model in words, tables and plots.

        The page names clusters and shows their histories: share it as you would the data.
        `refit` is as in `loo`; by default the report refits if that takes only seconds.
        """
        from jfrail.model.view import FitView
        from jfrail.plots.report import write_report

        write_report(FitView(self), check_output(path, overwrite), refit)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one NetCDF file that `jf.load` and ArviZ can open.

        The file holds the data, with every column of the fitted rows: share it as you would them.
        """
        from jfrail.model.storage import fits

        fits.save(self._posterior, check_output(path, overwrite))

    def to_arviz(self, log_likelihood: bool | None = None) -> Any:
        """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

        `log_likelihood` adds that group, with a value for each draw and cluster and the frailty
        integrated out. It takes 8 bytes for each, so past 1 GB it is left out, with a warning,
        unless you pass True. It is conditional on any normal effects.
        """
        from jfrail.model.storage.groups import to_arviz

        return to_arviz(self._posterior, log_likelihood)

    def __repr__(self) -> str:
        return fit_text(self._posterior, self._summary, self._warnings)

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return summary(self._posterior)

    @cached_property
    def _problems(self) -> list[str]:
        return convergence_problems(self._posterior, self._summary)

    @cached_property
    def _cautions(self) -> list[str]:
        return cautions(self._posterior)

    @property
    def _warnings(self) -> list[str]:
        return self._problems + self._cautions + self._posterior.model.notes

    def _warn(self) -> None:
        for problem in self._problems:
            warn(problem, ConvergenceWarning)
        for caution in self._cautions:
            warn(caution)

    @cached_property
    def _checks(self) -> "Checks":
        from jfrail.posterior.checks.outcomes import Checks

        return Checks(self._posterior)

    @cached_property
    def _scores(self) -> "Scores":
        from jfrail.model.scores import Scores

        return Scores(self._posterior)


def posterior_of(fit: Fit) -> Posterior:
    """What a fit holds, for the packages above this one."""
    return fit._posterior
