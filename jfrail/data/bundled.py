"""The bundled data sets. `data/README.md` credits their studies and licences."""

from pathlib import Path

import pandas as pd

from jfrail.core.errors import DataError, choices

__all__ = ["catalog", "load"]

_NO_FRAILTY = "; fit this formula with the frailty 'none'"
_SETS = {
    "kidney": (
        "Days to catheter infection, twice in each of 38 dialysis patients",
        "Surv(time, status) ~ age + female + cluster(id)",
    ),
    "rats": (
        "Weeks to a tumour in 50 litters of 3 female rats, one of each treated",
        "Surv(time, status) ~ rx + cluster(litter)",
    ),
    "retinopathy": (
        "Months to loss of vision in both eyes of 197 diabetic patients, one eye treated",
        "Surv(futime, status) ~ trt + type + cluster(id)",
    ),
    "cgd": (
        "Days to recurrent infections in 128 patients with chronic granulomatous disease",
        "Surv(tstart, tstop, status) ~ treat + age + cluster(id)",
    ),
    "bladder2": (
        "Months to recurrences of bladder cancer in 85 patients",
        "Surv(start, stop, event) ~ factor(rx) + number + size + cluster(id)",
    ),
    "coal": (
        "191 explosions in British coal mines, in years since the start of 1851",
        "Surv(start, stop, event) ~ 1",
    ),
    "bladder1": (
        "Months to recurrences of bladder cancer and to death in 116 patients",
        "Surv(start, stop, recurrence) ~ treatment + number + terminal(death) + cluster(id)",
    ),
    "mgus2": (
        "Months to progression (cause 1) or death (2) in 1,384 patients with gammopathy"
        + _NO_FRAILTY,
        "Competing(etime, cause) ~ age + male",
    ),
    "colon": (
        "Days to recurrence of colon cancer, and to death before or after it, in 929 patients"
        + _NO_FRAILTY,
        "Competing(rtime, first, censored='none') ~ lev + lev5fu + node4",
    ),
}


def catalog() -> pd.DataFrame:
    """One row a data set: its `name`, a `description` and an example `formula`."""
    rows = [(name, *entry) for name, entry in _SETS.items()]
    return pd.DataFrame(rows, columns=["name", "description", "formula"])


def load(name: str) -> pd.DataFrame:
    """A fresh copy of a bundled data set."""
    if not isinstance(name, str) or name not in _SETS:
        raise DataError(f"There is no bundled data set {name!r}. {choices(name, _SETS)}")
    package = Path(__file__).parents[1]
    folder = package / "_data" if (package / "_data").is_dir() else package.parent / "data"
    return pd.read_csv(folder / f"{name}.csv")
