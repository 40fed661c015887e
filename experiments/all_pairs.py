"""Fit every frailty with every baseline to the kidney data, with defaults, and check convergence.

python experiments/all_pairs.py [FRAILTY ...]
"""

import itertools
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

from workloads import figures, show

import jfrail as jf

FORMULA = "Surv(time, status) ~ age + female + cluster(id)"


def fitted(pair: tuple[str, str]) -> dict:
    result = figures(jf.fit(FORMULA, "kidney", frailty=pair[0], baseline=pair[1], progress=False))
    converged = result["r_hat"] <= 1.01 and result["ess_bulk"] >= 400 and result["divergences"] < 20
    return result | {"converged": converged}


if __name__ == "__main__":
    warnings.simplefilter("ignore", jf.JfrailWarning)
    baselines = [name for name in jf.baseline.FAMILIES if name != "changepoint"]
    pairs = list(itertools.product(sys.argv[1:] or jf.frailty.FAMILIES, baselines))
    with ThreadPoolExecutor(2) as pool:
        results = dict(zip(pairs, pool.map(fitted, pairs), strict=True))
    show(results)
    sys.exit(not all(result["converged"] for result in results.values()))
