"""What the formulas of several outcomes must have in common: the frailty and any shared groups."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations

import pandas as pd

from jfrail.core import limits
from jfrail.core.errors import FormulaError
from jfrail.data.design.bars import check_named
from jfrail.data.design.build import Design
from jfrail.data.design.formula import Formula, read_formula
from jfrail.data.design.matching import matched
from jfrail.data.design.records import about


def read_formulas(
    texts: Mapping[str, str],
    tables: Mapping[str, pd.DataFrame],
    effects: tuple[str, ...],
    subject: str | None,
) -> dict[str, Formula]:
    """A lone (1 | id) is the frailty only in a model that has no normal effects."""

    def read(bars_are_normal: bool) -> dict[str, Formula]:
        found = {}
        for name, text in texts.items():
            with about(name):
                columns = tables[name].columns
                found[name] = read_formula(
                    text, columns, subject=subject, bars_are_normal=bars_are_normal
                )
        return found

    formulas = read(bool(effects))
    if any(own.groups for own in formulas.values()):
        formulas = read(True)
    for (name, one), (other, two) in combinations(formulas.items(), 2):
        _check_pair(name, one, other, two)
    groups = {group.name: group for own in formulas.values() for group in own.groups}
    limits.check(limits.GROUPINGS, len(groups), "The model")
    check_named(effects, tuple(groups.values()), next(iter(formulas.values())).cluster)
    return formulas


def _check_pair(name: str, one: Formula, other: str, two: Formula) -> None:
    if one.cluster != two.cluster:
        said = [f"the cluster {x.cluster.text}" if x.cluster else "no cluster" for x in (one, two)]
        node = one.cluster or two.cluster
        assert node is not None
        raise FormulaError(
            f"The formula of {name!r} has {said[0]}, and that of {other!r} has {said[1]}. The "
            f"outcomes share one frailty: write cluster({node.text}) in every formula. To keep it "
            f"out of an outcome, fix that loading, as in priors={{'{other}.loading': 0}}. For "
            "normal effects in some formulas alone, name their group in the effects option."
        )
    if one.frailty and two.frailty and one.frailty[:2] != two.frailty[:2]:
        raise FormulaError(
            f"The formula of {name!r} has {one.frailty.term}, and that of {other!r} has "
            f"{two.frailty.term}. The outcomes share one frailty: write the same term in both."
        )
    for mine, theirs in ((a, b) for a in one.groups for b in two.groups):
        if set(mine.parts) == set(theirs.parts) and mine.name != theirs.name:
            raise FormulaError(
                f"The group {mine.name!r} of {name!r} is {theirs.name!r} in {other!r}. Write it "
                "in the same way in both."
            )


def with_shared_levels(designs: Mapping[str, Design]) -> dict[str, Design]:
    """A group that several outcomes name has the same columns in each, and all their levels."""
    designs = dict(designs)
    for group in dict.fromkeys(x.name for own in designs.values() for x in own.groupings):
        having = {
            name: (place, grouping)
            for name, own in designs.items()
            for place, grouping in enumerate(own.groupings)
            if grouping.name == group
        }
        (first, (_, model)), *_ = having.items()
        levels, places = matched(group, {name: x.levels for name, (_, x) in having.items()})
        limits.check(limits.EFFECTS, len(levels) * len(model.terms), "The model")
        for name, (place, grouping) in having.items():
            if (grouping.terms, grouping.blocks) != (model.terms, model.blocks):
                raise FormulaError(
                    f"The group {group!r} has other terms in {first!r} ({', '.join(model.terms)}) "
                    f"than in {name!r} ({', '.join(grouping.terms)}), or other correlations. "
                    "Outcomes share a group's effects, so write its terms in the same way in both. "
                    "For separate effects, give one outcome a copy of the group's column."
                )
            own = designs[name]
            assert own.covariates.level is not None
            level, groupings = own.covariates.level.copy(), list(own.groupings)
            level[:, place] = places[name][level[:, place]]
            groupings[place] = grouping._replace(levels=levels)
            covariates = replace(own.covariates, level=level)
            designs[name] = replace(own, covariates=covariates, groupings=tuple(groupings))
    return designs
