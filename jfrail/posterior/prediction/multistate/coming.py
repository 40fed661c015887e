"""The covariates that hold after a history ends."""

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, first_few, some, suggestion, warn
from jfrail.data.design import Covariates
from jfrail.data.design.columns import find_column, locate, positions
from jfrail.data.design.functions import used_columns
from jfrail.data.design.joint import JointDesign


def last_rows(
    design: JointDesign, begun: pd.DataFrame, subjects: pd.Index
) -> dict[str, pd.DataFrame]:
    """Each subject's last row of each outcome; where it has none, its last row of any."""
    # A row that starts at the cut serves only if there is no other.
    begun = begun.sort_values("is_past", kind="stable")
    tables, found = [own.table for own in design.outcomes.values()], {}
    for k, name in enumerate(design.outcomes):
        own_last = pd.concat([begun, begun[begun["outcome"] == k]])
        last = own_last.groupby("subject")[["outcome", "place"]].last().loc[subjects]
        if (last["outcome"] == k).all():
            found[name] = tables[k].iloc[last["place"].to_numpy()]
        else:
            found[name] = pd.concat([tables[j].iloc[[i]] for j, i in last.to_numpy()])
    return found


def carried_on(design: JointDesign, last: dict[str, pd.DataFrame]) -> tuple[Covariates, ...]:
    found = []
    for name, own in design.outcomes.items():
        try:
            found.append(own.encode(last[name]))
        except DataError as error:
            raise DataError(
                f"The history has no row of {name!r} for some subject, and its other rows cannot "
                f"give that outcome's covariates. Pass them in newdata. {error}"
            ) from None
    return tuple(found)


def from_newdata(
    design: JointDesign,
    last: dict[str, pd.DataFrame],
    table: pd.DataFrame,
    labels: pd.Index,
    id_column: str | None,
) -> tuple[Covariates, ...]:
    """The columns that the table lacks carry on from the last rows."""
    table, found, carried = table.iloc[_matched(table, labels, id_column)], [], list[str]()
    for name, own in design.outcomes.items():
        needed = used_columns(*own.parsed.predictors, *own.parsed.group_parts)
        lacking = [x for x in needed if positions(last[name], x) and not positions(table, x)]
        whole = table.copy()
        for column in lacking:
            whole[column] = last[name].iloc[:, positions(last[name], column)[0]].array
        found.append(own.encode(whole))
        carried += lacking
    used = {k for own in design.outcomes.values() for x in own.columns for k in positions(table, x)}
    # A misspelt column would otherwise change nothing, in silence.
    if carried and (unused := [x for k, x in enumerate(table.columns) if k not in used]):
        names = dict.fromkeys(carried)
        warn(
            f"The model does not use {some([*map(repr, unused)])} in newdata, and the history's "
            f"last {some([*map(repr, names)])} carried on. {suggestion(unused[0], names)}".strip()
        )
    return tuple(found)


def _matched(table: pd.DataFrame, labels: pd.Index, id_column: str | None) -> np.ndarray:
    """Each subject's row."""
    rows = np.zeros(len(labels), int)
    if id_column and positions(table, id_column) and (len(table) > 1 or len(labels) > 1):
        ids = pd.Index(find_column(table, id_column))
        rows = locate(ids, labels.to_series()) if ids.is_unique else rows - 1
    elif len(table) != 1:
        rows -= 1
    if (rows < 0).any():
        each = f", or one for each subject with its {id_column!r}" if id_column else ""
        raise DataError(
            f"With history=, newdata has the covariates to come, and it has no single row for "
            f"{first_few(labels[rows < 0])}. Give one row for all{each}."
        )
    return rows
