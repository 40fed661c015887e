"""A model and a fit as plain text."""

import itertools
import textwrap
from collections.abc import Sequence
from operator import itemgetter

import numpy as np
import pandas as pd

from jfrail.data.design import Design
from jfrail.data.design.groupings import INTERCEPT
from jfrail.density.bound import Bound, BoundModel
from jfrail.density.joint import JointModel
from jfrail.effects.base import Normal
from jfrail.effects.labels import listed
from jfrail.posterior.draws import EXTERNAL, Posterior
from jfrail.posterior.summary import hazard_ratios

_WIDTH = 100
_FORMATS = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}", "mcse": "{:.2g}"}


def table_text(table: pd.DataFrame) -> str:
    formats = {name: _FORMATS.get(name, "{:.4g}").format for name in table.select_dtypes("float")}
    return table.to_string(formatters=formats)


def _counted(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def _levels_text(bound: Bound) -> list[str]:
    groups = []
    for grouping in bound.design.groupings:
        about = [_counted(len(grouping.levels), "level")]
        structure = bound.levels.structures.get(grouping.name, Normal())
        if structure.name != Normal.name:
            kind = getattr(structure, "kind", "").upper()
            about[0] += f", {structure.name} {kind}".rstrip()
        blocks = itertools.groupby(zip(grouping.blocks, grouping.terms, strict=True), itemgetter(0))
        about.append(" || ".join(", ".join(term for _, term in own) for _, own in blocks))
        groups.append(f"{grouping.name} ({'; '.join(about)})")
    if not groups:
        return []
    line = f"normal effects: {', '.join(groups)}"
    return [line if len(line) <= _WIDTH else "normal effects: " + ",\n  ".join(groups)]


def _without_rows_text(bound: BoundModel) -> list[str]:
    """A slip in a map would otherwise pass for a region."""
    lines, level = [], bound.design.covariates.level
    for grouping, codes in zip(
        bound.design.groupings, () if level is None else level.T, strict=True
    ):
        empty = grouping.levels[np.bincount(codes, minlength=len(grouping.levels)) == 0]
        if len(empty):
            counted = _counted(len(empty), "level")
            lines.append(f"{grouping.name} has {counted} with no rows: {listed(empty)}")
    return lines


def _entry_text(bound: BoundModel) -> list[str]:
    if not (bound.design.groupings and bound.design.outcome.entry.any()):
        return []
    selected = "" if bound.frailty.is_constant else "the frailty but "
    text = (
        f"Survival to entry is conditioned on, given the normal effects. It selects {selected}"
        "none of the effects, whose law is that among the levels in the data."
    )
    return [textwrap.fill(text, _WIDTH)]


def model_text(bound: Bound) -> str:
    if isinstance(bound, JointModel):
        return _joint_text(bound)
    assert isinstance(bound, BoundModel)
    design, link = bound.design, bound.link
    frailty = "no" if bound.frailty.is_constant else bound.frailty.name
    words = f"{frailty} frailty, {bound.baseline.name} baseline"
    counts = [_counted(len(design.table), "row")]
    if design.cluster_name or not design.groupings:
        each = "" if design.cluster_name else " (one a row)"
        counts.append(_counted(len(design.clusters), "cluster") + each)
    counts += _events_text(design)
    lines = [
        design.formula,
        words + ("" if link.is_proportional else f", link {link!r}"),
        *_levels_text(bound),
        *_without_rows_text(bound),
        ", ".join(counts),
        *_entry_text(bound),
        *_reference_text(bound),
    ]
    return "\n".join(lines)


def _joint_text(bound: JointModel) -> str:
    design, states = bound.design, bound.design.states
    frailty = "no" if bound.frailty.is_constant else bound.frailty.name
    each = "" if design.cluster_name else " (one a row)"
    clusters = f", {_counted(len(design.clusters), 'cluster')}{each}"
    has_clusters = bool(design.cluster_name or not design.groupings)
    lines = [f"{len(design.outcomes)} outcomes, {frailty} frailty{clusters * has_clusters}"]
    for place, (name, own) in enumerate(bound.outcomes.items()):
        about = [f"{own.baseline.name} baseline"]
        about += [] if own.link.is_proportional else [f"link {own.link!r}"]
        about += [_counted(len(own.design.table), "row"), *_events_text(own.design)]
        if name in design.terminal:
            about.append("terminal")
        elif states.moves(place):
            about.append(
                f"from {states.names[states.source[place]]} to {states.names[states.target[place]]}"
            )
        elif name in design.recurrent:
            about.append("recurrent")
        if not bound.frailty.is_constant:
            loading = bound.known_loading(name)
            about.append("loading estimated" if loading is None else f"loading {loading:g}")
        more = [*_without_rows_text(own), *_entry_text(own), *_reference_text(own)]
        lines += [
            f"{name}: {own.design.formula}",
            textwrap.indent("\n".join([", ".join(about), *more]), "  "),
        ]
    lines += _levels_text(bound)
    for grouping in design.groupings:
        names = [
            n
            for n, own in design.outcomes.items()
            if grouping.name in (x.name for x in own.groupings)
        ]
        shared = f"are shared: the same values are added to the log hazards of {', '.join(names)}"
        text = (
            f"The effects of {grouping.name} {shared if names[1:] else f'act on {names[0]} alone'}."
        )
        lines.append(textwrap.fill(text, _WIDTH))
    return "\n".join(lines)


def _events_text(design: Design) -> list[str]:
    strata = [] if design.strata is None else [_counted(len(design.strata), "stratum", "strata")]
    return [_counted(int(design.outcome.total_events.sum()), "event"), *strata]


def _reference_text(bound: BoundModel) -> list[str]:
    design, lines = bound.design, []
    if not bound.link.is_proportional:
        lines.append(
            "Coefficients are not log hazard ratios, and results depend on the reference group:\n"
            "the one whose covariates are all 0. Recoding a covariate changes the model."
        )
    elif design.coef_names and not any(p.multiplier for p in bound.baseline.parameters.values()):
        lines.append(
            f"Only the reference group, whose covariates are all 0, has a {bound.baseline.name}\n"
            "hazard. Another reference level, or a shifted covariate, gives another model."
        )
    return lines


def warnings_text(warnings: Sequence[str]) -> list[str]:
    return [textwrap.fill(f"Warning: {text}", _WIDTH, subsequent_indent="  ") for text in warnings]


def _within(bound: Bound) -> str:
    """What a hazard ratio holds equal."""
    frailty = "" if bound.frailty.is_constant else " at the same frailty"
    if not bound.design.groupings:
        return frailty
    has_slopes = any(own.terms != (INTERCEPT,) for own in bound.design.groupings)
    return " within a level" + " with average slopes" * has_slopes + (frailty and f",{frailty}")


def fit_text(posterior: Posterior, summary: pd.DataFrame, warnings: Sequence[str]) -> str:
    bound, options, report = posterior.model, posterior.options, posterior.report
    sections = [model_text(bound)]
    ratios = {
        name: hazard_ratios(posterior.of_outcome(name))
        for name, own in bound.outcomes.items()
        if own.design.coef_names and own.link.is_proportional
    }
    if ratios:
        table = ratios[""] if "" in ratios else pd.concat(ratios)
        sections.append(
            f"Hazard ratios{_within(bound)} (median, 95% interval)\n{table_text(table)}"
        )
    divergences = _counted(int(posterior.statistics["divergent"].sum()), "divergence")
    source = f"by {report['sampler'].upper()}, {divergences}"
    sections.append(
        f"Posterior (95% HPD): {_counted(options.chains, 'chain')} of {options.draws:,} draws "
        f"{'from elsewhere' if report['sampler'] == EXTERNAL else source}\n{table_text(summary)}"
    )
    return "\n\n".join(sections + warnings_text(warnings))
