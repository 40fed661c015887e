"""The histories of new subjects, read as the fitted ones were."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError
from jfrail.data.design.build import Design
from jfrail.data.design.evaluate import Evaluator
from jfrail.data.design.formula import Formula
from jfrail.data.design.functions import needed_columns, used_columns
from jfrail.data.design.joint import JointDesign
from jfrail.data.design.missing import describe_gaps, gaps_in
from jfrail.data.design.nesting import are_same_partition
from jfrail.data.design.new_data import like_fitted
from jfrail.data.design.order import check_order
from jfrail.data.design.records import about
from jfrail.data.design.request import holds_tables, tables_by_outcome
from jfrail.data.design.shorthand import check_known_causes
from jfrail.data.design.states import ONLY_OUTCOME
from jfrail.data.design.subjects import subjects_of
from jfrail.data.design.timelines import on_own_clocks, read_records
from jfrail.data.tables import as_table


def histories_of(design: Design | JointDesign, newdata: Any) -> JointDesign:
    """New rows in the fitted form, as a table or a dict of tables. They need have no events.

    Covariates, strata and levels have the fitted coding, and an unseen level is -1. The clusters
    are those of the new rows, whatever their labels; without that column, the rows must be one
    subject's. An outcome may have no rows, or no table. A single `Design` gives the outcome "".
    """
    fitted = as_joint(design)
    names, shares_table = (
        list(fitted.outcomes),
        isinstance(design, Design) or not holds_tables(newdata),
    )
    given = tables_by_outcome("newdata", as_table(newdata) if shares_table else newdata, names)
    tables = {name: table for name, table in given.items() if len(table)}
    if not tables:
        raise DataError("The new data have no rows.")
    formulas = {name: _formula(fitted, name) for name in tables}
    first = next(iter(formulas.values()))
    if not (shares_table or first.cluster or fitted.groupings):
        raise DataError("The model has no cluster() term to match tables by. Give one table.")
    absent = _absent_ids(formulas, tables)
    for name, parsed in formulas.items():
        own, table = fitted.outcomes[name], tables[name].assign(**dict.fromkeys(absent, 1))
        with about(name):
            tables[name] = like_fitted(table, own.table, parsed.columns)
            _check_complete(parsed, Evaluator(tables[name]))
    check_known_causes(fitted.request, names, Evaluator(next(iter(tables.values()))))

    places = [names.index(name) for name in tables]
    states = fitted.states
    states = states._replace(
        source=tuple(states.source[k] for k in places),
        target=tuple(states.target[k] for k in places),
    )
    memories = {name: _memory(fitted.outcomes[name]) for name in tables}
    try:
        records, _ = read_records(formulas, tables, states, shares_table, memories)
        if absent and any(own.subject.any() for own in records.values()):
            raise DataError("The rows are of several subjects.")
        records = on_own_clocks(records, states, check_order(records, states))
    except DataError as error:
        if not absent:
            raise
        raise DataError(
            f"The new data have no column {absent[0]!r}, so they must be one subject's history. "
            f"For several subjects, add that column. {error}"
        ) from None

    clusters, outcomes = next(iter(records.values())).clusters, {}
    for name, own in fitted.outcomes.items():
        if name not in records:
            empty = own.take(np.arange(0))
            outcomes[name] = replace(empty, clusters=clusters, subject=np.arange(0))
            continue
        record = records[name]
        with about(name):
            covariates = replace(own.encode(tables[name]), cluster=record.cluster)
        outcomes[name] = replace(
            own,
            table=tables[name],
            outcome=record.outcome,
            covariates=covariates,
            clusters=clusters,
            subject=record.subject,
            notes=(),
        )
    subjects = {name: np.asarray(own.subject) for name, own in outcomes.items()}
    notes = tuple(note for own in records.values() for note in own.notes)
    return replace(
        fitted, outcomes=outcomes, subjects=subjects, shares_table=shares_table, notes=notes
    )


def as_joint(design: Design | JointDesign) -> JointDesign:
    """A model's only outcome is named "", and ends no other."""
    if isinstance(design, JointDesign):
        return design
    codes, recurrent, _ = subjects_of(design)
    return JointDesign(
        outcomes=design.outcomes,
        states=ONLY_OUTCOME,
        terminal=(),
        subjects={"": codes},
        recurrent=("",) * recurrent,
        shares_table=True,
        request=design.request,
        notes=design.notes,
    )


def _formula(fitted: JointDesign, name: str) -> Formula:
    """If each fitted cluster was one subject, so is each new one."""
    parsed = fitted.outcomes[name].parsed
    cluster = np.concatenate([own.covariates.cluster for own in fitted.outcomes.values()])
    subject = np.concatenate([fitted.subjects[other] for other in fitted.outcomes])
    is_subject = parsed.cluster and not parsed.subject and are_same_partition(cluster, subject)
    return replace(parsed, subject=parsed.cluster) if is_subject else parsed


def _absent_ids(formulas: Mapping[str, Formula], tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """The columns of the cluster and the subject that no table has, and no hazard needs."""
    first = next(iter(formulas.values()))
    needed = {
        x for own in formulas.values() for x in used_columns(*own.predictors, *own.group_parts)
    }
    return [
        name
        for name in used_columns(first.cluster, first.subject)
        if name not in needed and not any(Evaluator(table).has(name) for table in tables.values())
    ]


def _memory(design: Design) -> dict[Any, Any]:
    """The fitted coding, less the labels of the ids, which are new."""
    ids = {*used_columns(design.parsed.cluster, design.parsed.subject)}
    ids -= {*used_columns(*design.parsed.response)}
    return {key: x for key, x in design.memory.items() if not ids.intersection(key[1].columns)}


def _check_complete(parsed: Formula, data: Evaluator) -> None:
    response = [] if parsed.kind == "interval" else parsed.response
    needed = needed_columns(*response, parsed.cluster, parsed.entry, parsed.subject)
    if gaps := describe_gaps(gaps_in(needed, data), data.table.index):
        raise DataError(f"In the new data, {gaps}. Fill them in.")
