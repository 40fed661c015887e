"""Speed and rounding error on this machine's default JAX backend, a GPU if it has one.

python experiments/devices.py [ROWS ...]
"""

import sys
import warnings

import jax
from workloads import FORMULA, clusters_of_four, figures, show

import jfrail as jf

MANY = {"chains": 64, "draws": 64, "chain_method": "devices"}
SETTINGS = {
    "4 chains": {},
    "4 chains, float32": {"precision": "float32"},
    "64 chains": MANY,
    "64 chains, float32": MANY | {"precision": "float32"},
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", jf.JfrailWarning)
    print(jax.devices())
    results = {}
    for rows in map(int, sys.argv[1:] or [2_000, 20_000, 200_000]):
        model = jf.Model(FORMULA, clusters_of_four(rows))
        for name, options in SETTINGS.items():
            fit = model.sample(**options)
            result = figures(fit) | {"rounding_error": fit.diagnostics.rounding_error}
            results[rows, name] = result | {
                "ess_per_second": result["ess_bulk"] / result["sample_seconds"]
            }
    show(results)
