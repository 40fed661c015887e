"""A fit's tables, with rounded numbers and plain headings."""

import numpy as np
import pandas as pd

from jfrail.plots.base import View
from jfrail.plots.canvas import interval_text
from jfrail.plots.estimates import effect_name, effects

_MEASURES = {
    "kendall_tau": "Kendall's tau",
    "log_time_correlation": "Correlation",
    "non_susceptible": "Not susceptible",
}
_OF_LEVELS = {
    "log_hazard_variance": "Variance of the log hazard",
    "variance_share": "Share of the variance",
    "median_hazard_ratio": "Median hazard ratio",
}
_BETTER = {"log": "Higher", "deviance": "Lower"}


def _intervals(table: pd.DataFrame, middle: str = "mean") -> list[str]:
    rows = table[[middle, "low", "high"]].to_numpy(float)
    texts = ("Not available" if np.isnan(row[0]) else interval_text(*row) for row in rows)
    return [text.replace(" ", "\N{NO-BREAK SPACE}") for text in texts]


def _percent(share: float) -> str:
    """A share of draws never shows that something is certain."""
    return "over 99%" if share > 0.99 else "under 1%" if share < 0.01 else f"{share:.0%}"


def effects_table(view: View) -> pd.DataFrame:
    table, are_ratios = effects(view)
    shares = view.coefficients()["above_zero"]
    chances = ["Fixed, not estimated" if np.isnan(share) else _percent(share) for share in shares]
    heading = f"{effect_name(view.facts, are_ratios)} (95% interval)"
    return pd.DataFrame(
        {
            "Covariate": table.index,
            heading: _intervals(table, "middle"),
            "Probability of more risk": chances,
        }
    )


def dependence_table(table: pd.DataFrame) -> pd.DataFrame:
    """Of the frailty alone."""
    table = table[~table.index.str.startswith(tuple(_OF_LEVELS))]
    partly = [f"; defined in {_percent(e)} of draws" * (e < 1) for e in table["exists"].tolist()]
    return pd.DataFrame(
        {
            "Measure": [_MEASURES.get(name, name.capitalize()) for name in table.index],
            "Meaning": table["meaning"] + partly,
            "Mean (95% interval)": _intervals(table),
        }
    )


def levels_table(table: pd.DataFrame) -> pd.DataFrame:
    """From `dependence`: a row for each group, and one for any frailty."""
    parts = table.index.str.extract(rf"(?s)^({'|'.join(_OF_LEVELS)})\[(.*)\]$").dropna()
    # An interval that starts at 4e-08 starts at 0 for any reader.
    numbers = table.iloc[parts.index][["mean", "low", "high"]]
    texts = np.array(_intervals(numbers.mask(numbers < 5e-5, 0.0)))
    columns = {heading: texts[parts[0] == name] for name, heading in _OF_LEVELS.items()}
    found = pd.DataFrame({"Source": parts[1].unique(), **columns})
    return found if len(found) > 1 else found.drop(columns=_OF_LEVELS["variance_share"])


def criteria_table(criteria: pd.Series) -> pd.DataFrame:
    sizes = {"bic": f" (n = {criteria.attrs['n']:,} {criteria.attrs['unit']}s)"}
    return pd.DataFrame(
        {
            "Criterion": [
                name.upper().replace("_", "-") + sizes.get(name, "") for name in criteria.index
            ],
            "Value": [f"{value:,.1f}" for value in criteria],
            "Better if": [_BETTER[criteria.attrs["scale"][name]] for name in criteria.index],
        }
    )


def summary_table(summary: pd.DataFrame) -> pd.DataFrame:
    def column(name: str, layout: str) -> list[str]:
        return ["" if np.isnan(value) else format(value, layout) for value in summary[name]]

    return pd.DataFrame(
        {
            "Parameter": summary.index,
            "Mean (95% interval)": _intervals(summary),
            "SD": column("sd", ".3g"),
            "Bulk ESS": column("ess_bulk", ",.0f"),
            "Tail ESS": column("ess_tail", ",.0f"),
            "R-hat": column("r_hat", ".3f"),
        }
    )
