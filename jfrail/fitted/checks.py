"""A fit's checks against its data."""

import pandas as pd
from numpy.typing import ArrayLike

from jfrail.fitted.base import HoldsPosterior


class CheckMethods(HoldsPosterior):
    def residuals(self) -> pd.DataFrame:
        """Each row's `martingale` and `cox_snell` residuals, with its `cluster` and `events`.

        `expected` is the posterior mean of the row's cumulative hazard, its cluster's frailty
        included, and `martingale` is `events` less that. `cox_snell` is minus the log of marginal
        survival where a row is a subject's whole history, and otherwise `expected`; the column
        `frailty` says which. With intervals, it lies between `cox_snell` and `cox_snell_upper`.
        """
        from jfrail.posterior.checks.residuals import residuals

        return residuals(self._posterior)

    def fitted_curves(self, by: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The data's own curve beside the posterior's, for each value of the column `by`.

        The columns are `group`, `time`, `observed`, `mean`, `low`, `high`, `at_risk`, `kind` and
        `frailty`. For the kind "survival", `observed` is Kaplan-Meier, or Turnbull's estimate
        with intervals. For "recurrences" it is the mean cumulative count.
        """
        from jfrail.posterior.checks.curves import fitted_curves

        return fitted_curves(self._posterior, by, level)

    def fitted_counts(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's events so far beside its cumulative hazard, frailty included.

        The columns are `cluster`, `time`, `observed`, `mean`, `low` and `high`.
        """
        from jfrail.posterior.checks.counts import fitted_counts

        return fitted_counts(self._posterior, level)

    def goodness_of_fit(
        self, breaks: ArrayLike | None = None, by: str | None = None
    ) -> pd.DataFrame:
        """The Turnbull-Weiss test and the Kolmogorov-Smirnov distance, for each value of `by`.

        Events are grouped at `breaks`, by default into fifths. `p_value` treats the fitted curve
        as known, which makes it too large; `p_value_low` takes off a degree of freedom for every
        parameter, which makes it too small. Both assume that a group's rows are independent.
        """
        from jfrail.posterior.checks.goodness import goodness_of_fit

        return goodness_of_fit(self._posterior, breaks, by)
