"""The clock of Gaps(), which restarts at each event or on entering a state."""

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError
from jfrail.data.design.records import Record, is_before
from jfrail.data.design.subjects import in_time


def on_own_clock(record: Record, entered: np.ndarray) -> Record:
    """`entered` is when each subject came into the outcome's state, or NaN if it began there."""
    outcome, subject = record.outcome, record.subject
    order = in_time(outcome, subject)
    restarts = np.where((outcome.events > 0) & (not record.moves), outcome.stop, 0.0)[order]
    latest = pd.Series(restarts).groupby(subject[order]).cummax().to_numpy()
    is_first, origin = np.ones(len(order), bool), np.zeros(len(order))
    is_first[order[1:]] = np.diff(subject[order]) != 0
    origin[order[1:]] = latest[:-1]
    origin = np.fmax(np.where(is_first, 0.0, origin), entered[subject])
    # A rounding error is no time on the clock, and a row of no length belongs to no gap.
    origin = np.where(is_before(origin, outcome.start) & ~outcome.idle, origin, outcome.start)

    if (rows := (outcome.events > 0) & ~is_before(origin, outcome.stop)).any():
        raise DataError(
            f"An event comes at gap time 0, just as the clock restarts: see {record.response} in "
            f"{record.rows(rows)}. An event needs some time at risk: move it later by half the "
            "unit of measurement, or write Surv(start, stop, event), whose clock runs on."
        )
    late = is_first & (origin == 0) & (outcome.start > 0) & (outcome.entry == 0)
    notes = record.notes
    if late.any():
        notes += (
            f"A subject's first row starts after 0 in {record.rows(late)}, and Gaps() counts its "
            "first gap from 0. If that gap began with the row, subtract the row's start from all "
            "of the subject's times.",
        )
    return record._replace(outcome=outcome.since(origin), notes=notes)
