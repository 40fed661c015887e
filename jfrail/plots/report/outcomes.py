"""Several outcomes in words: what ends what, and what they share."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jfrail.data.design.joint import JointDesign
from jfrail.plots.base import Facts, View, span
from jfrail.plots.canvas import family_label, interval_text
from jfrail.plots.report.words import LATE


def _listed(names: Sequence[str]) -> str:
    quoted = [f"“{name}”" for name in names]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), quoted[-1]]))


def _is_multistate(design: JointDesign) -> bool:
    return design.request.transitions is not None


def outcome_words(facts: Facts, design: JointDesign) -> list[str]:
    names, states, (first, last) = list(design.outcomes), design.states, span(facts)
    subjects = len(np.unique(np.concatenate(list(design.subjects.values()))))
    clusters = f"Clusters, as set by {design.cluster_name}: {len(design.clusters):,}. "
    data = (
        f"The model has {len(names)} outcomes: {_listed(names)}. Subjects: {subjects:,}. "
        + clusters * bool(design.cluster_name)
        + f"Follow-up runs from time {first:.4g} to {last:.4g}, in the data's own unit."
    )
    if any(own.outcome.entry.any() for own in design.outcomes.values()):
        data += f" {LATE}"
    ends = [name for place, name in enumerate(names) if states.moves(place)]
    if _is_multistate(design):
        final = [states.names[state] for state in states.absorbing]
        links = (
            f"A subject is in one of the states {_listed(states.names)}, and each outcome is a "
            f"move from one to another. Nothing follows {_listed(final)}."
        )
    elif len(ends) == len(names):
        links = (
            "The outcomes compete: a subject has at most one, which ends its risk of the others."
        )
    elif ends:
        others = [name for name in names if name not in ends]
        links = (
            f"{'An event of' if len(ends) == 1 else 'The first event among'} {_listed(ends)} ends "
            f"a subject's follow-up, so that there can be no {_listed(others)} after it."
        )
    else:
        links = "No outcome ends another."
    hazards = (
        "Each outcome has its own hazard, which is the rate of its events among those at risk of "
        "it, with its own covariates and its own course over time, the baseline hazard."
    )
    return [data, f"{links} {hazards}"]


def outcomes_table(views: Sequence[View], design: JointDesign) -> pd.DataFrame:
    rows, states = [], design.states
    for place, facts in enumerate(view.facts for view in views):
        own = facts.design
        role = "Recurs" if facts.outcome in design.recurrent else "Happens once"
        if _is_multistate(design):
            role = (
                f"From {states.names[states.source[place]]} to {states.names[states.target[place]]}"
            )
        elif states.moves(place):
            role = "Ends follow-up"
        baseline = ["change points" if facts.has_change_points else family_label(facts.baseline)]
        baseline += [] if own.strata is None else [f"{len(own.strata):,} strata"]
        restart = "on entering the state" if _is_multistate(design) else "after each event"
        baseline += [f"its clock restarts {restart}"] * (own.outcome.origin is not None)
        events = f"{own.outcome.total_events.sum():,}"
        events += " (counted)" * (own.outcome.kind == "counts")
        events += " (within intervals)" * bool(own.outcome.bracketed.any())
        rows.append((facts.outcome, role, f"{len(own.table):,}", events, ", ".join(baseline)))
    return pd.DataFrame(rows, columns=["Outcome", "Role", "Rows", "Events", "Baseline"])


def shared_effects_words(design: JointDesign) -> list[str]:
    sentences = []
    for grouping in design.groupings:
        names = [
            name
            for name, own in design.outcomes.items()
            if grouping.name in (each.name for each in own.groupings)
        ]
        sentences.append(
            f"The effects of {grouping.name} act on {_listed(names)} alone."
            if len(names) == 1
            else f"The effects of {grouping.name} are shared: a level adds the same amount to the "
            f"log hazards of {_listed(names)}, with no loading."
        )
    return [" ".join(sentences)] if sentences else []


def loading_words(views: Sequence[View]) -> str:
    first, *others = views
    sentences = [
        "The outcomes share the frailty, which is what ties them together. Each hazard is "
        "multiplied by the frailty raised to a power, that outcome's loading. The loading of "
        f"“{first.facts.outcome}” is 1, which sets the scale."
    ]
    for view in others:
        name, fixed = f"“{view.facts.outcome}”", view.facts.loading
        if fixed is not None:
            meaning = {
                0.0: ", so the frailty does not act on it",
                1.0: ", so the frailty acts on it in the same way",
            }
            sentences.append(f"That of {name} is fixed at {fixed:g}{meaning.get(fixed, '')}.")
            continue
        row = view.fit.summary().loc[f"{view.facts.outcome}.loading", ["mean", "low", "high"]]
        sentences.append(f"That of {name} is estimated at {interval_text(*row)}.")
        if view.facts.is_proportional:
            sentences.append(
                f"So twice the frailty multiplies that hazard by about {2 ** row['mean']:.3g}."
            )
        sentences.append(
            "The interval holds 0, at which the two would be unrelated."
            if row["low"] <= 0 <= row["high"]
            else f"Those more prone to “{first.facts.outcome}” are "
            f"{'more' if row['low'] > 0 else 'less'} prone to {name}, beyond what the "
            "covariates explain."
        )
    return " ".join(sentences)
