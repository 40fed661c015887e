"""When to doubt the approximation."""

import numpy as np

from jfrail.density.bound import BoundModel
from jfrail.density.effects.term import INTERCEPT

_FEWEST_EVENTS = 3.0


def roughness(bound: BoundModel) -> list[str]:
    """A warning for each grouping whose levels say too little for their effects to be normal."""
    design, found = bound.design, []
    for term in bound.effects.terms:
        assert design.covariates.level is not None
        level = design.covariates.level[:, term.index]
        events = design.outcome.total_events.sum() / len(np.unique(level))
        if events >= _FEWEST_EVENTS:
            continue
        could_be_frailty = term.basis is None and term.columns == (INTERCEPT,)
        column = term.group.rpartition(":")[2]
        other = (
            f", or give these levels cluster({column}) with frailty='lognormal' in place of their "
            "normal effect, which is integrated accurately"
        ) + f" ({column} must then have a label of its own for each)" * (column != term.group)
        found.append(
            f"The levels of {term.group} hold {events:.2g} events on average. With so few, "
            "Laplace's approximation is rough, and tends to overstate their variance. Use "
            f"sample(){other * (could_be_frailty and not design.cluster_name)}."
        )
    return found
