"""When to doubt the approximation."""

import numpy as np

from jfrail.data.design.groupings import INTERCEPT
from jfrail.density.bound import Bound
from jfrail.density.effects.term import NormalEffects
from jfrail.posterior.laplace.layout import levels_by_outcome

_FEWEST_EVENTS = 3.0


def _events(bound: Bound, term: NormalEffects) -> np.ndarray:
    """In each level that has rows."""
    levels = levels_by_outcome(bound, term)
    events = np.concatenate([bound.design.outcomes[name].outcome.total_events for name in levels])
    level = np.concatenate(list(levels.values()))
    return np.bincount(level, events)[np.unique(level)]


def _has_free_sd(bound: Bound, term: NormalEffects) -> bool:
    return bool(bound.parameters.shown[term.name_of("sd")].free.any())


def _remedy(bound: Bound, term: NormalEffects) -> str:
    if term.basis is not None or term.columns != (INTERCEPT,) or bound.design.cluster_name:
        return "Use sample()."
    column = term.group.rpartition(":")[2]
    unique = f" ({column} must then have a label of its own for each)" * (column != term.group)
    return (
        f"Use sample(), or give these levels cluster({column}) with frailty='lognormal' in place "
        f"of their normal effect, which is integrated accurately{unique}."
    )


def roughness(bound: Bound) -> list[str]:
    """A warning for each grouping whose levels say too little for their effects to be normal."""
    return [
        f"The levels of {term.group} hold {events:.2g} events on average. With so few, Laplace's "
        "approximation is rough"
        + ", and tends to overstate their variance" * _has_free_sd(bound, term)
        + f". {_remedy(bound, term)}"
        for term in bound.effects.terms
        if (events := _events(bound, term).mean()) < _FEWEST_EVENTS
    ]


def failure(bound: Bound) -> str | None:
    """With an effect for each event, the approximation can rise without end as the sd grows."""
    for term in bound.effects.terms:
        if _has_free_sd(bound, term) and _events(bound, term).max() <= 1:
            return (
                f"No level of {term.group} holds more than one event, and there Laplace's "
                f"approximation fails, so mle() and map() have no answer. {_remedy(bound, term)}"
            )
    return None
