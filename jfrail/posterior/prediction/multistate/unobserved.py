"""Stretches in which a history leaves its subject unobserved."""

import numpy as np
import pandas as pd

from jfrail.core.errors import some, warn
from jfrail.data.design.records import is_before
from jfrail.data.design.states import States


def warn_of_unobserved(
    rows: pd.DataFrame, ended: pd.DataFrame, state: np.ndarray, states: States, labels: pd.Index
) -> None:
    """`ended` has each subject's time of each named outcome that happens once, or NaN."""
    by_subject, subjects = rows.groupby("subject"), ended.index
    now, entry = by_subject["now"].first(), by_subject["entry"].min().fillna(0.0)
    rows = rows[(rows["start"] < rows["stop"]) & (rows["start"] < rows["now"])]
    found: dict[tuple[int, float, float], list[str]] = {}
    for k, (name, source) in enumerate(zip(ended.columns, states.source, strict=True)):
        entered = ended.iloc[:, [j for j in states.moving if states.target[j] == source]]
        left = ended.iloc[:, [k, *(j for j in states.moving if states.source[j] == source)]]
        seen = rows["subject"][np.take(states.source, rows["outcome"]) == source]
        was_there = entered.notna().any(axis=1) | subjects.isin(seen) | (state == source)
        first, last = entered.max(axis=1).fillna(entry), left.min(axis=1).fillna(now)
        # A row of no length closes the stay, so that rows which stop early leave a hole too.
        closing = pd.DataFrame({"subject": subjects, "start": last, "stop": last})[was_there]
        own = pd.concat([rows.loc[rows["outcome"] == k, closing.columns], closing])
        own = own.sort_values(["subject", "start"], ignore_index=True)
        own["since"] = own.groupby("subject")["stop"].shift().fillna(own["subject"].map(first))
        holes = own[is_before(own["since"].to_numpy(), own["start"].to_numpy())]
        for hole in zip(holes["subject"], holes["since"], holes["start"], strict=True):
            found.setdefault(hole, []).append(name)
    if found:
        stretches = [
            f"{labels[subjects.get_loc(subject)]} in ({since:g}, {until:g}]"
            + f" for {' and '.join(map(repr, names))}" * (len(names) < len(ended.columns))
            for (subject, since, until), names in sorted(found.items())
        ]
        warn(
            f"The history has no time at risk for {some(stretches)}. That time is taken as "
            "unobserved, and not as free of events, which changes the prediction. If the subject "
            "was followed then, add rows for that time."
        )
