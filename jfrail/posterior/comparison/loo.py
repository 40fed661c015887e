"""Leave-one-out cross-validation: by importance sampling, and by refitting where that fails."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jfrail.core.errors import ConvergenceWarning, ModelError, first_few, warn
from jfrail.core.parts import draw_count
from jfrail.density.bound import Bound
from jfrail.posterior.comparison.psis import k_limit, leave_one_out
from jfrail.posterior.comparison.units import Clusters, Matrix
from jfrail.posterior.diagnostics import convergence_problems
from jfrail.posterior.draws import Posterior, sample
from jfrail.posterior.prediction.threads import in_threads
from jfrail.posterior.summary import summary

PUBLIC_COLUMNS = ["log_cpo", "elpd_loo", "pareto_k", "reliable", "refitted", "refit_error"]

_REDUCED = ["log_cpo", "elpd_loo", "pareto_k", "log_mean", "mean_log", "variance_log"]
_VALUES_IN_CACHE = 2**17
_MOST_REFITS = 50


def pointwise(posterior: Posterior, units: Clusters) -> pd.DataFrame:
    """All that the criteria need of each unit's likelihood, from one pass over the draws."""
    draws = posterior.pooled
    count = draw_count(draws)

    def of(chunk: np.ndarray) -> np.ndarray:
        values, size = units.log_likelihood(chunk, draws), max(1, _VALUES_IN_CACHE // count)
        return np.vstack([_reduced(values[at : at + size]) for at in range(0, len(values), size)])

    chunks = list(units.chunks(count))
    pieces = np.vstack(in_threads(of, chunks, posterior.options.threads))
    table = pd.DataFrame(pieces[np.argsort(np.concatenate(chunks))], units.labels, _REDUCED)
    # Beyond 1/2 the weights have no variance, and the estimate of k is itself noisy. That is
    # too much to risk for a unit that counts for more than a whole parameter.
    is_influential = table["log_mean"] - table["elpd_loo"] > 1
    reliable = table["pareto_k"] <= np.minimum(k_limit(count), np.where(is_influential, 0.5, 1))
    table = table.assign(reliable=reliable, refitted=False, refit_error=np.nan)
    table.attrs = {"unit": units.noun, "given": units.given}
    return table


def _reduced(log_likelihood: Matrix) -> np.ndarray:
    mean = log_likelihood.mean(axis=1)
    spread = log_likelihood - mean[:, None]
    variance = np.einsum("ud,ud->u", spread, spread) / (spread.shape[1] - 1)
    return np.column_stack([*leave_one_out(log_likelihood), mean, variance])


def refitted(posterior: Posterior, units: Clusters, table: pd.DataFrame) -> pd.DataFrame:
    """`table`, with each unreliable unit predicted by a fit that never saw it.

    The two posteriors differ by the unit's likelihood alone, so a bridge between them gives its
    predictive density, with less noise than the mean of that likelihood over the new draws.
    """
    from jfrail.posterior.comparison.bridge import bridge

    failed = np.flatnonzero(~table["reliable"])
    if len(failed) and len(table) == 1:
        raise ModelError(
            f"There is only one {units.noun}, so nothing is left to predict it from. "
            "Use loo(unit='row') or log_evidence()."
        )
    table, options = table.copy(), posterior.options
    if options.chains % options.devices:
        # The fit was stored on a machine with another number of devices.
        options = replace(options, chain_method="vmap")
    columns = table.columns.get_indexer(pd.Index(PUBLIC_COLUMNS).drop("pareto_k"))
    for unit in map(int, failed):
        own = replace(options, seed=options.seed + 1 + unit, progress=False, for_tails=True)
        blind = sample(units.without(unit), own)
        seen, unseen = (
            units.log_likelihood(np.array([unit]), fit.pooled).reshape(options.chains, -1)
            for fit in (posterior, blind)
        )
        found = bridge(seen, unseen)
        opening = f"In the refit without {units.noun} {table.index[unit]}"
        for problem in convergence_problems(blind, summary(blind)):
            warn(f"{opening}: {problem}", ConvergenceWarning)
        table.iloc[unit, columns] = [
            found.log_ratio,
            found.log_ratio,
            found.overlaps,
            True,
            found.error,
        ]
    return table


def normalisation_caution(bound: Bound) -> str | None:
    if all(hazard.link.is_normalised for hazard in bound.hazards):
        return None
    return (
        "With constraint='truncate' the likelihood is not normalised, so where the constraint "
        "binds this model scores too badly, by an unknown amount. Use constraint='clip' to rank it."
    )


def caution(table: pd.DataFrame, has_effects: bool) -> str | None:
    """What to say of the units whose estimates cannot be trusted, if there are any."""
    bad = table[~table["reliable"]].sort_values("pareto_k", ascending=False)
    if not len(bad):
        return None
    which = f"{len(bad):,} of {len(table):,} {table.attrs['unit']}s ({first_few(bad.index)})"
    if bad["refitted"].all():
        return (
            f"Leaving out {which} moves the posterior so far that even a refit predicts them "
            "imprecisely. Run more draws, or tighten the priors that they alone inform."
        )
    opening = (
        f"Pareto k is up to {bad['pareto_k'].max():.2f} for {which}, which sway the fit too much "
        "for importance sampling: elpd_loo, lpml and waic are unreliable, and likely too "
        "favourable."
    )
    if has_effects and len(bad) > _MOST_REFITS:
        return (
            f"{opening} That is too many to refit. Unless the draws are few, the levels of some "
            "group hold little besides what is left out. Make the smallest group the cluster() "
            "term, with frailty='lognormal' in place of its normal effect, or let fewer terms vary."
        )
    return (
        f"{opening} To mend the first two by fitting again without each, pass refit=True to loo, "
        "criteria, compare or report. In the command, add --refit to jfrail compare, to jfrail "
        "report, or to jfrail summary FIT --show criteria."
    )
