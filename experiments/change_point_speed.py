"""Change-point models with default settings, each in a new process with a cold compile cache.

    python experiments/change_point_speed.py gail_weekly.csv

The file has Gail, Santner and Brown's 48 rats by week: rat, trt, start, stop, tumours.
"""

import json
import sys

from workloads import FORMULA, clusters_of_four, figures, in_new_process, show

import jfrail as jf

CASES = {
    "model IV": lambda path: jf.Model(
        "Counts(start, stop, tumours) ~ trt + cluster(rat)",
        path,
        frailty=jf.frailty.Dynamic([6, 12]),
        baseline="changepoint",
    ),
    "kidney": lambda path: jf.Model(
        "Surv(time, status) ~ age + female + cluster(id)", "kidney", baseline="changepoint"
    ),
    "20,000 rows": lambda path: jf.Model(FORMULA, clusters_of_four(20_000), baseline="changepoint"),
}

if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    if sys.argv[1] == "--one":
        fit = CASES[sys.argv[3]](sys.argv[2]).sample()
        ess = fit.summary()["ess_bulk"]
        own = {"ess_coef": ess.filter(like="coef").min(), "ess_count": ess["baseline.count"]}
        print(json.dumps(figures(fit) | own | fit.diagnostics.acceptance))
    else:
        command = [sys.executable, __file__, "--one", sys.argv[1]]
        cases = sys.argv[2:] or CASES
        show({case: in_new_process([*command, case], JFRAIL_CACHE="off") for case in cases})
