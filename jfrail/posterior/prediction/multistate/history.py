"""Subjects as their histories leave them at a time."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, ModelError, first_few, warn
from jfrail.data.design import Covariates, Design
from jfrail.data.design.columns import find_column
from jfrail.data.design.histories import as_joint, histories_of
from jfrail.data.design.joint import JointDesign
from jfrail.data.design.subjects import SAME_TIME
from jfrail.data.tables import as_table
from jfrail.density.bound import Bound
from jfrail.posterior.prediction.multistate.coming import carried_on, from_newdata, last_rows
from jfrail.posterior.prediction.multistate.starts import Starts, predicted_states
from jfrail.posterior.prediction.multistate.unobserved import warn_of_unobserved
from jfrail.posterior.prediction.predictor import Source


def from_history(
    model: Bound,
    history: Any,
    newdata: Any,
    source: Source,
    named: tuple[str, ...] | None,
    given: float | None,
) -> Starts:
    """Each subject that is still at risk at `given`, which is by default its own last time."""
    word = _frailty_word(model, source, named)
    design = histories_of(model.design, history)
    for note in design.notes:
        warn(f"In the history: {note}")
    rows = _rows(design)
    last = rows.groupby("subject").tail(1).set_index("subject").sort_index()
    labels, id_column = _labels(design, last)
    ends = rows.groupby("subject")["stop"].max()
    now = ends if given is None else pd.Series(given, ends.index, float)
    rows["now"] = now[rows["subject"]].to_numpy()
    rows["is_whole"] = rows["stop"] <= rows["now"] * (1 + SAME_TIME)
    rows["is_past"] = rows["is_whole"] | (rows["start"] < rows["now"])
    begun = rows[rows["start"] <= rows["now"]]
    if (is_absent := ~ends.index.isin(begun["subject"])).any():
        raise DataError(
            f"The history of {first_few(labels[is_absent])} starts after given={given:g}. Pass a "
            "later time, or leave out those subjects."
        )

    states, fitted = predicted_states(model.design), as_joint(model.design)
    had = _by_subject(rows[rows["is_whole"] & rows["has_event"]], "stop", ends.index, design)
    recurs = np.isin(list(design.outcomes), fitted.recurrent)
    state = np.max(np.where(had.notna() & ~recurs[None], states.target, 0), axis=1)
    # A subject may be first seen in a later state. An idle row says nothing, unless it is alone.
    source_of, subject = np.take(states.source, begun["outcome"]), begun["subject"].to_numpy()
    at_risk = pd.Series(source_of * (begun["start"] < begun["stop"])).groupby(subject).max()
    state = np.max([state, at_risk, pd.Series(source_of).groupby(subject).min()], axis=0)
    is_open = _still_at_risk(states, state, last["cluster"].to_numpy(), labels)
    if (is_short := is_open & (ends < now * (1 - SAME_TIME)).to_numpy()).any():
        raise DataError(
            f"The history of {first_few(labels[is_short])} ends before given={given:g}, and what "
            "happened in between is unknown. Extend it, leave out those subjects, or leave "
            "`given` out to predict from each one's last time."
        )

    ended = had.where(had.notna() & ~recurs[None]).set_axis(list(design.outcomes), axis=1)
    warn_of_unobserved(rows, ended, state, design.states, labels)

    latest, labels = last_rows(design, begun, ends.index[is_open]), labels[is_open]
    age = _ages(design, rows, had[is_open], now[is_open], labels)
    if newdata is None:
        covariates = carried_on(design, latest)
    else:
        covariates = from_newdata(design, latest, as_table(newdata), labels, id_column)
    if isinstance(source, str):
        _check_levels(design, covariates)
    else:
        covariates = tuple(
            own if own.level is None else replace(own, level=np.full_like(own.level, -1))
            for own in covariates
        )
    return Starts(
        labels,
        np.full(len(labels), word),
        covariates,
        now.to_numpy()[is_open],
        state[is_open],
        age,
        _cut(design, rows),
        last["cluster"].to_numpy()[is_open],
        ended.notna().to_numpy()[is_open],
    )


def _frailty_word(model: Bound, source: Source, named: tuple[str, ...] | None) -> str:
    groups = [own.name for own in model.design.groupings]
    if not isinstance(source, str):
        return f"{source:g}" + ", effects 0" * bool(groups)
    if groups and set(named or ()) != set(groups):
        raise ModelError(
            "A history would also tell of a new level's normal effects, which is not built. With "
            f"history=, pass frailty={groups!r} for a new subject in levels that the fit has seen."
        )
    if not groups and source == "cluster":
        raise ModelError(
            "With history=, the frailty is conditioned on the rows of the history alone, so leave "
            "frailty= out. To use a fitted cluster's rows as well, put them in the history."
        )
    return ", ".join(["history", *groups])


def _rows(design: JointDesign) -> pd.DataFrame:
    """The rows of all the outcomes, in order of time on the calendar."""
    tables = []
    for k, (name, own) in enumerate(design.outcomes.items()):
        outcome = own.outcome.on_calendar()
        columns = {
            "outcome": k,
            "place": np.arange(len(outcome.stop)),
            "subject": design.subjects[name],
            "cluster": own.covariates.cluster,
            "start": outcome.start,
            "stop": outcome.last_time,
            "entry": np.where(outcome.entry > 0, outcome.entry, np.nan),
            "has_event": outcome.total_events > 0,
            "origin": 0.0 if own.outcome.origin is None else own.outcome.origin,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True).sort_values(["stop", "start"], kind="stable")


def _by_subject(
    rows: pd.DataFrame, column: str, subjects: pd.Index, design: JointDesign
) -> pd.DataFrame:
    """For each subject and outcome, the column in the last of these rows, or NaN."""
    table = rows.groupby(["subject", "outcome"])[column].last().unstack()
    return table.reindex(index=subjects, columns=range(len(design.outcomes))).astype(float)


def _labels(design: JointDesign, last: pd.DataFrame) -> tuple[pd.Index, str | None]:
    """What the subjects are called, and the column that says so. Failing one, their last rows."""
    designs = list(design.outcomes.values())
    own = [
        (designs[k].table, place) for k, place in zip(last["outcome"], last["place"], strict=True)
    ]
    parsed = designs[0].parsed
    for node in (parsed.subject, parsed.cluster):
        if node is not None and len(node.columns) == 1:
            (name,) = node.columns
            labels = pd.Index([find_column(table, name).iloc[place] for table, place in own])
            if labels.is_unique:
                return labels, name
    return pd.Index([table.index[place] for table, place in own], tupleize_cols=False), None


def _still_at_risk(states: Any, state: np.ndarray, cluster: np.ndarray, labels: pd.Index) -> Any:
    """One whose follow-up has ended is of use only for what it says of its cluster's others."""
    is_open = ~np.isin(state, states.absorbing)
    if (is_idle := ~np.isin(cluster, cluster[is_open])).any():
        raise DataError(
            f"In the history, {first_few(labels[is_idle])} already reached the final state "
            f"{states.names[state[is_idle][0]]!r}, so there is nothing to predict. Leave out "
            "those subjects, or cut the history before that with given=."
        )
    return is_open


def _ages(
    design: JointDesign, rows: pd.DataFrame, had: pd.DataFrame, now: pd.Series, labels: pd.Index
) -> np.ndarray:
    """What each outcome's clock reads now."""
    states, past = design.states, rows[rows["start"] <= rows["now"]]
    origins, ends = (_by_subject(past, name, had.index, design) for name in ("origin", "stop"))
    age = np.repeat(now.to_numpy()[:, None], len(design.outcomes), axis=1)
    for k, (name, own) in enumerate(design.outcomes.items()):
        if own.outcome.origin is None:
            continue
        restarts = [j for j in states.moving if states.target[j] == states.source[k]] + [k]
        age[:, k] -= np.fmax(origins[k], had[restarts].max(axis=1)).fillna(0.0).to_numpy()
        is_unseen = ~(ends[k] >= now * (1 - SAME_TIME)).to_numpy()
        if name in design.recurrent and is_unseen.any():
            raise DataError(
                f"The rows of {name!r} for {first_few(labels[is_unseen])} end before the rest of "
                "the history, so the time since its last event is unknown. Extend them, or cut "
                "the history there with given=."
            )
    return np.maximum(age, 0.0)


def _cut(design: JointDesign, rows: pd.DataFrame) -> JointDesign:
    outcomes, kept = {}, {}
    for k, (name, own) in enumerate(design.outcomes.items()):
        mine, outcome = rows[rows["outcome"] == k].sort_values("place"), own.outcome
        is_whole, kept[name] = mine["is_whole"].to_numpy(), mine["is_past"].to_numpy()
        left = (mine["now"] - mine["origin"]).to_numpy()
        is_vague = (outcome.counts > 0) | (outcome.bracketed & (outcome.stop < left))
        if (is_split := kept[name] & ~is_whole & is_vague).any():
            raise DataError(
                f"The history's rows {first_few(own.table.index[is_split])} have events at unknown "
                "times on either side of `given`. Pass a time at which a row ends."
            )
        outcome = replace(
            outcome,
            stop=np.where(is_whole, outcome.stop, np.minimum(outcome.stop, left)),
            events=outcome.events * is_whole,
            upper=np.where(is_whole, outcome.upper, np.inf),
        )
        # A row that starts just then still says that its subject lived to enter.
        kept[name] = kept[name] | ((outcome.entry > 0) & (mine["start"] <= mine["now"]).to_numpy())
        outcomes[name] = replace(own, outcome=outcome)
    return replace(design, outcomes=outcomes).take(kept)


def _check_levels(design: JointDesign, coming: tuple[Covariates, ...]) -> None:
    own: Design
    for own, later in zip(design.outcomes.values(), coming, strict=True):
        for place, grouping in enumerate(own.groupings):
            levels = (x.level[:, place] for x in (own.covariates, later) if x.level is not None)
            if any((level < 0).any() for level in levels):
                raise DataError(
                    f"With history=, every row needs a {grouping.name} that the fit has seen, "
                    "since a history would also tell of a new one's effect. Name one, or refit "
                    "with these rows among the data."
                )
