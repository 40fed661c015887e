"""A model, its data and its priors, for a reader who is no statistician."""

import pandas as pd

from jfrail.core.labels import short_name, whole_name
from jfrail.data.design.groupings import INTERCEPT
from jfrail.plots.base import Facts, View
from jfrail.plots.canvas import family_label

_OUTCOMES = {
    "single": "Each row is the time to one event, or to the end of follow-up without it.",
    "split": "A subject's follow-up may span several rows, and ends at its event.",
    "recurrent": "Events can recur, and each row is one stretch of follow-up.",
}
_ROLES = {
    "coef": "Effect of a covariate",
    "frailty": "Distribution of the frailty",
    "loading": "Power of the frailty in this hazard",
    "baseline": "Baseline hazard",
    "effects": "Distribution of the normal effects",
    "baseline.first": "First level of the baseline hazard",
    "baseline.step": "Ratio of each level to the one before",
    "baseline.count": "Number of change points",
}

_RELATIONS = {
    "spatial": "Levels that are neighbours on the map tend to be alike.",
    "pedigree": "Relatives in the pedigree tend to be alike, by how closely they are related.",
    "correlated": "They are correlated as the analyst's matrix says.",
}

LATE = "Some subjects joined late, and the model allows for their having had to survive until then."
INTERVALS = (
    "The analysis is Bayesian. A 95% interval is a range that holds the true value "
    "with probability 95%, given the data, the model and the priors below."
)


def data_words(facts: Facts) -> str:
    design, outcome = facts.design, facts.design.outcome.on_calendar()
    grouping = f"Clusters, as set by {design.cluster_name}: {len(design.clusters):,}."
    sentences = [
        f"Rows of data: {len(design.table):,}. Events: {int(outcome.total_events.sum()):,}.",
        grouping
        if design.cluster_name
        else "Each row is its own cluster." * (not design.groupings),
        f"Follow-up runs from time {outcome.start.min():.4g} to {outcome.last_time.max():.4g}, "
        "in the data's own unit.",
        _OUTCOMES[facts.history],
    ]
    if design.outcome.origin is not None:
        sentences.append("The baseline hazard's clock restarts after each of a subject's events.")
    if outcome.kind == "counts":
        sentences.append("Only the number of events in each stretch is known.")
    if outcome.bracketed.any():
        sentences.append(
            f"Of the events, {outcome.bracketed.sum():,} are known only to lie in an interval."
        )
    if outcome.entry.any():
        sentences.append(
            LATE
            + " That is given the normal effects, which describe the levels as they entered."
            * bool(design.groupings)
        )
    return " ".join(filter(None, sentences))


def baseline_words(facts: Facts) -> str:
    shape = f"follows the {family_label(facts.baseline)} family of curves"
    if facts.has_change_points:
        shape = "is constant between change points, whose times are estimated from the data"
    strata = facts.design.strata
    return (
        "The model describes the hazard: the rate at which events happen among those at risk. "
        f"Its course over time, the baseline hazard, {shape}."
        + ("" if strata is None else f" Each of the {len(strata):,} strata has its own.")
    )


def level_words(facts: Facts) -> list[str]:
    """A paragraph on normal effects at large, and one for each group."""
    paragraphs = [
        "The rows fall into groups, and each level of a group has its own effect on the log "
        "hazard, which all its rows share. These effects follow a normal distribution about 0, "
        "whose spread is estimated. An effect of 0.69 doubles the hazard, and a typical level "
        "is one whose effects are 0."
    ]
    for grouping in facts.whole.groupings:
        slopes = [term for term in grouping.terms if term != INTERCEPT]
        own = ["level of risk"] * (len(slopes) < len(grouping.terms))
        own += [f"effect of {term}" for term in slopes]
        sentences = [
            f"The group {grouping.name} has {len(grouping.levels):,} levels, each with its own "
            f"{' and its own '.join(own)}."
        ]
        if len(grouping.terms) > 1:
            blocks = len(set(grouping.blocks))
            which = "These" if blocks == 1 else "Some of these"
            related = f"{which} may be correlated." if blocks < len(grouping.terms) else ""
            sentences.append(related or "These are taken to be independent.")
        sentences.append(_RELATIONS.get(facts.structures.get(grouping.name, ""), ""))
        paragraphs.append(" ".join(sentences).strip())
    return paragraphs if facts.whole.groupings else []


def frailty_words(facts: Facts) -> str:
    if facts.whole.groupings and not facts.has_frailty:
        return "There is no frailty besides: rows differ only by their covariates and their levels."
    if not facts.has_frailty:
        return "There is no frailty: rows with the same covariates are taken to be at equal risk."
    law = f"Across clusters it follows the {family_label(facts.frailty)} distribution."
    if len(facts.knots):
        times = ", ".join(f"{knot:g}" for knot in facts.knots)
        law = f"It is dynamic, and may step up or down at these times: {times}."
    scaled = "their hazard" if facts.is_proportional else "their baseline hazard"
    if facts.outcome:
        scaled += f" of “{facts.outcome}”"
    if facts.joint and not facts.joint.cluster_name:
        return (
            "Each subject has a frailty, which stands for risk that was not measured. A frailty "
            f"of 2 doubles {scaled.replace('their', 'its', 1)}, and one of 0.5 halves it. {law}"
        )
    return (
        "Each cluster has a frailty, which stands for risk that its members share and that was "
        f"not measured. A frailty of 2 doubles {scaled}, and one of 0.5 halves it. {law}"
    )


def effect_words(facts: Facts) -> list[str]:
    power = facts.power
    if power:
        scale = (
            "the hazard, in events per unit of time"
            if power == 1
            else f"the hazard raised to the power {power:g}, divided by {power:g}"
        )
        meaning = (
            f"These coefficients are not hazard ratios. The model has a Box-Cox link of power "
            f"{power:g}, so each is a difference in {scale}. Above 0 means more risk, and below "
            "0 less. The results depend on the reference group, whose covariates are all 0: "
            "recoding or shifting a covariate gives a different model."
        )
    else:
        meaning = (
            "A hazard ratio of 2 means that events come at twice the rate, 0.5 at half the rate, "
            "and 1 at the same rate. It is not a ratio of the chances of ever having an event."
        )
    paragraphs = [meaning]
    if facts.has_frailty:
        paragraphs.append(
            "The effects are conditional on frailty: they compare two subjects with the same "
            "frailty, such as two members of one cluster. Between whole groups the effect is "
            "usually weaker and can change over time, since the frailest have their events first."
        )
    if facts.joint and len(facts.joint.states.names) > 1:
        paragraphs.append(
            "Each effect is on the rate of one outcome among those still at risk of it. The chance "
            "of that outcome also depends on the others, and can even move the opposite way."
        )
    if groupings := facts.design.groupings:
        sloped = dict.fromkeys(t for own in groupings for t in own.terms if t != INTERCEPT)
        paragraphs.append(
            "The effects compare two subjects in the same level of every group."
            + f" That of {' and of '.join(sloped)} differs between levels, and the table gives it "
            "for a typical one." * bool(sloped)
        )
    reading = (
        "Each effect is that of one unit more of a numeric covariate, or of the level in brackets "
        "against the level that is not listed, with all else equal. It is an association, and "
        "shows a cause only if the design of the study does."
    )
    parsed, names = facts.design.parsed, facts.design.coef_names
    if any(len(term) > 1 for term in parsed.terms) or any(")[" in name for name in names):
        reading += " The terms of an interaction or of a spline cannot be read one at a time."
    return [*paragraphs, reading]


def priors_table(view: View) -> pd.DataFrame:
    rows = []
    for name, prior, is_given in view.priors():
        whole = whole_name(short_name(name))
        role = _ROLES.get(whole) or _ROLES[whole.partition(".")[0]]
        source = "Analyst" if is_given else "Default"
        rows.append((name, role, prior, source))
    return pd.DataFrame(rows, columns=["Parameter", "Governs", "Prior", "Chosen by"])
