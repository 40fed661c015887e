"""Warnings that a default prior pulls against the data, or stands in for them.

When a prior is raised to a power, a posterior mean moves at the rate of its covariance with the
log prior. So that covariance is about what the prior has done to the mean, and likewise for a
variance.
"""

import functools
from typing import Any

import numpy as np

from jfrail.core.errors import some
from jfrail.core.labels import prefix_of, short_name
from jfrail.data.design import Design
from jfrail.density.separation import unbounded_coefficients
from jfrail.posterior.draws import Posterior
from jfrail.posterior.prior_terms import TRACED, PriorTerm, prior_terms
from jfrail.posterior.summary import reported

STORED = "prior_warnings"
"""Where a stored fit's report has them, so that loading compiles nothing."""

_FEWEST_DRAWS, _MOST_DRAWS = 200, 4000
_BATCHES = 20
# The fall in log density at which a prior is in its tail: 1.7 standard deviations of a normal.
_TAIL = 1.5
# A walk is meant to smooth the baseline, so there it may go to 2.5 standard deviations.
_SMOOTHING_TAIL = 3.0
# In posterior standard deviations. Only priors in their tails count, so the whole pull is larger:
# it can be twice this, at which a 95% interval covers 92% of the time.
_MOST_SHIFT = 0.25
_MOST_SHARE = 0.5
WIDEST_LOADING = 1.0
"""With a greater sd or standard error, not even a loading of 0 can be told from one of 1."""


def _standardised(values: np.ndarray) -> np.ndarray:
    away = values - values.sum(axis=0) / len(values)
    scores = away / np.sqrt((away**2).sum(axis=0) / len(values))
    return np.where(np.isfinite(scores), scores, 0.0)


@functools.lru_cache(maxsize=16)
def _batches(count: int) -> tuple[np.ndarray, np.ndarray]:
    sizes = count // _BATCHES + (np.arange(_BATCHES) < count % _BATCHES)
    return np.cumsum(sizes) - sizes, sizes[:, None]


def _covariance(columns: np.ndarray, log_density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With each column, and its Monte Carlo error by batch means."""
    count = len(columns)
    away = log_density - log_density.sum() / count
    products = (columns - columns.sum(axis=0) / count) * away[:, None]
    firsts, sizes = _batches(count)
    means = np.add.reduceat(products, firsts) / sizes
    mean = means.sum(axis=0) / _BATCHES
    return mean, np.sqrt(((means - mean) ** 2).sum(axis=0) / (_BATCHES * (_BATCHES - 1)))


def _shift(scores: np.ndarray, log_densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What a prior does to each mean, and the error of that.

    No prior at all may mean a flat one on a parameter, or on its log. Only what holds under both
    counts: otherwise every variance that the data put near 0 would seem held up by its prior.
    """
    (one, one_error), (other, other_error) = (_covariance(scores, row) for row in log_densities)
    is_less = np.abs(one) < np.abs(other)
    shift = np.where(is_less, one, other) * (one * other > 0)
    return shift, np.where(is_less, one_error, other_error)


def _wider(term: PriorTerm) -> str:
    """A prior that is all but flat wherever the draws lie, and well beyond."""
    lower, upper = term.support
    if term.values.dtype.kind == "i":
        return f"Geometric({1 / (1 + 2 * term.values.mean(axis=0).max()):.2g})"
    values = (
        np.log(term.values.clip(1e-300, 1e300)) if (lower, upper) == (0, np.inf) else term.values
    )
    reach = float(f"{4 * np.sqrt(np.mean(values**2, axis=0)).max():.2g}")
    if (lower, upper) == (0, np.inf):
        return f"LogNormal(0, {reach:g})"
    if np.isinf([lower, upper]).all():
        return f"Normal(0, {reach:g})"
    return (
        f"Uniform({lower if lower > -np.inf else -reach:g}, {upper if upper < np.inf else reach:g})"
    )


def _conflicts(
    terms: list[PriorTerm], columns: dict[str, np.ndarray], step_tail: float
) -> list[str]:
    strained = []
    for term in terms:
        # These defaults are uniform, so there is no wider one to suggest.
        if term.name.startswith("effects.") and np.isfinite(term.support).all():
            continue
        tail = step_tail if short_name(term.name) == "baseline.step" else _TAIL
        if (far := term.central - term.unconstrained.sum(axis=0) / len(term.values) > tail).any():
            densities = np.stack([term.stated, term.unconstrained])[:, :, far].sum(axis=2)
            strained.append((term, densities))
    if not (strained and columns):
        return []
    values = np.stack(list(columns.values()), axis=1).astype(float)
    is_scale = np.all(values > 0, axis=0) & [
        not short_name(label).startswith(("coef", "loading")) for label in columns
    ]
    scores = _standardised(np.where(is_scale, np.log(values), values))
    shift, error = _shift(scores, np.sum([densities for _, densities in strained], axis=0))
    if not (moved := np.abs(shift) - 2 * error > _MOST_SHIFT).any():
        return []
    parts = np.array([np.max((_shift(scores, own)[0] / shift)[moved]) for _, own in strained])
    wider = {
        term.name: _wider(term)
        for (term, _), part in zip(strained, parts, strict=True)
        if part >= 0.2 * parts.max()
    }
    worst = np.argmax(np.abs(shift) * moved)
    return [
        f"The default prior on {' and on '.join(wider)} pulls against the data. It "
        f"{'raises' if shift[worst] > 0 else 'lowers'} {list(columns)[worst]} by about "
        f"{abs(shift[worst]):.1f} posterior standard deviations, so intervals may miss the truth. "
        f"To let the data decide, fit again with priors={wider!r}, beside any of your own. "
        "fit.sensitivity() shows which results depend on the priors."
    ]


def _unsupported(terms: list[PriorTerm], columns: dict[str, np.ndarray]) -> list[str]:
    """Coefficients that owe most of their precision to the default priors."""
    if not (labels := [label for label in columns if short_name(label).startswith("coef")]):
        return []
    scores = _standardised(np.stack([columns[label] for label in labels], axis=1))
    share, error = _covariance(scores**2, -np.hstack([t.unconstrained for t in terms]).sum(axis=1))
    return [labels[index] for index in np.flatnonzero(share - 3 * error > _MOST_SHARE)]


def loading_text(key: str, sign: str) -> str:
    return (
        f"The data can barely identify {key}: {sign}. It is learnt from how events go together "
        "within clusters, and so needs a frailty that clearly varies and clusters with several "
        "events. That outcome's coefficients and predictions may depend on it. See how they change "
        f"with priors={{{key!r}: 1}} and with priors={{{key!r}: 0}}."
    )


def _weak_loadings(posterior: Posterior) -> list[str]:
    """Those that are known only roughly, or mostly through a prior that the user gave."""
    model, found = posterior.model, []
    free = (f"{own.prefix}loading" for own in model.hazards if own.fixed_loading is None)
    draws = posterior.pooled
    for key in (key for key in free if len(draws[key]) >= _FEWEST_DRAWS and np.ptp(draws[key])):
        if (sd := draws[key].std()) > WIDEST_LOADING:
            found.append(loading_text(key, f"its posterior sd is {sd:.2g}"))
        elif key in model.given:
            (term,) = (own for own in prior_terms(model, draws, False) if own.name == key)
            share, error = _covariance(_standardised(term.values) ** 2, -term.stated[:, 0])
            if share - 2 * error > _MOST_SHARE:
                found.append(loading_text(key, "it owes most of its precision to its prior"))
    return found


def _from_draws(
    posterior: Posterior, summarised: dict[str, np.ndarray] | None
) -> tuple[list[str], list[str]]:
    total = posterior.options.chains * posterior.options.draws
    if total < _FEWEST_DRAWS:
        return [], []
    rows = slice(None, None, -(-total // _MOST_DRAWS))
    draws = {key: value[rows] for key, value in posterior.pooled.items()}
    traced = posterior.report.get(TRACED, {})
    arrays: Any = (traced[str(place)] for place in range(len(traced)))
    known = [own.reshape(total, *own.shape[2:])[rows] for own in arrays]
    if not (terms := prior_terms(posterior.model, draws, True, known)):
        return [], []
    summarised = summarised or reported(posterior)
    columns = {label: values.ravel()[rows] for label, values in summarised.items()}
    # A draw that has rounded to the very edge of a range has no density.
    if not all(np.isfinite(term.unconstrained).all() for term in terms):
        usable = np.isfinite(np.hstack([term.unconstrained for term in terms])).all(axis=1)
        if usable.sum() < _FEWEST_DRAWS:
            return [], []
        arrays = ("values", "stated", "unconstrained")
        terms = [t._replace(**{name: getattr(t, name)[usable] for name in arrays}) for t in terms]
        columns = {label: values[usable] for label, values in columns.items()}
    with np.errstate(all="ignore"):
        others = {k: v for k, v in columns.items() if not short_name(k).startswith("baseline.")}
        found = _conflicts(terms, others, _TAIL) or _conflicts(terms, columns, _SMOOTHING_TAIL)
        return found, _unsupported(terms, columns)


def _noted(design: Design) -> set[str]:
    """Coefficients of a level with no events, of which the design's own notes have warned."""
    events, labels = design.outcome.total_events > 0, set()
    for term in design.terms:
        if len(term.variables) == 1 and (term.factors or len(term.coefs) == 1):
            for index in term.coefs:
                column = design.covariates.x[:, index]
                if not np.ptp(column[events]) and len(np.unique(column)) == 2:
                    labels.add(f"coef[{design.coef_names[index]}]")
    return labels


def prior_warnings(posterior: Posterior, columns: dict[str, np.ndarray] | None = None) -> list[str]:
    """`columns` are the `reported` ones, if the caller has them."""
    if STORED in posterior.report:
        return list(posterior.report[STORED])
    found, unsupported = _from_draws(posterior, columns)
    found += _weak_loadings(posterior)
    unbounded, noted = [], set[str]()
    for name, own in posterior.model.outcomes.items():
        if labels := unbounded_coefficients(own):
            unbounded += [prefix_of(name) + label for label in labels]
            noted |= {prefix_of(name) + label for label in _noted(own.design)}
    if others := [label for label in unbounded if label not in noted]:
        found.append(
            f"The size of {some(others)} rests on the prior alone: the data set no limit to it "
            "on one side, or on either. That happens when a level or a combination of levels has "
            "no events, or a covariate parts the rows with events from the rest. Merge levels or "
            "remove the term, or else give a prior that you can defend."
        )
    if weak := [label for label in unsupported if label not in unbounded]:
        found.append(
            f"The estimate of {some(weak)} rests more on the default priors than on the data, "
            "which can hardly tell this effect from the baseline or the other terms. Remove the "
            "term, or give a prior that you can defend."
        )
    return found
