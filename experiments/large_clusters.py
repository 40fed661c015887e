"""A default Weibull fit with each frailty to the Backblaze drives (`hdfail` in R's frailtySurv).

python experiments/large_clusters.py hdfail.csv [FRAILTY ...]
"""

import json
import sys

from workloads import figures, in_new_process, show

import jfrail as jf

FORMULA = "Surv(time, status) ~ temp + rsc + rer + psc + cluster(model)"

if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    if sys.argv[1] == "--one":
        print(json.dumps(figures(jf.fit(FORMULA, sys.argv[2], frailty=sys.argv[3]))))
    else:
        command = [sys.executable, __file__, "--one", sys.argv[1]]
        for frailty in sys.argv[2:] or jf.frailty.FAMILIES:
            show({frailty: in_new_process([*command, frailty], JFRAIL_CACHE="off")})
