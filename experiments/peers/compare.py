"""Run jfrail and its peers on the same data, model and priors, one at a time.

    python experiments/peers/compare.py [--workloads ...] [--peers ...] [--repeats 3]

The Python peers are installed in experiments/.peers on first use. JAGS and Stan run where
Rscript has rjags, rstan and jsonlite. Each tool's first run has a cold compile cache; the
figures for a warm one are medians of the runs after it.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import numpy as np
import pandas as pd

import jfrail as jf
from jfrail.sampling import mixing

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from workloads import (  # noqa: E402
    LEVELS,
    clusters_of_four,
    ended_by_death,
    in_new_process,
    readmission,
    several_levels,
)

ENVIRONMENT = HERE.parent / ".peers"
PYTHON = str(ENVIRONMENT / "bin" / "python")
WORKLOADS = {
    "kidney": (0, "gamma", "weibull"),
    "2000": (2_000, "gamma", "weibull"),
    "20000": (20_000, "gamma", "weibull"),
    "200000": (200_000, "gamma", "weibull"),
    "lognormal": (2_000, "lognormal", "weibull"),
    "lognormal-20000": (20_000, "lognormal", "weibull"),
    "piecewise": (2_000, "gamma", "piecewise"),
    **{name: (None, "gamma" if name == "nested" else "none", "weibull") for name in LEVELS},
}
JOINT = ("readmission", "joint-20000")
"""Recurrences ended by death. Their scripts' names start with joint_."""
TOOLS = {
    "jfrail": [sys.executable, "with_jfrail.py", "marginal"],
    "nutpie": [PYTHON, "with_pymc.py", "marginal"],
    "nutpie-latent": [PYTHON, "with_pymc.py", "latent"],
    "numpyro": [PYTHON, "with_numpyro.py", "marginal"],
    "numpyro-latent": [PYTHON, "with_numpyro.py", "latent"],
    "stan": ["Rscript", "with_stan.R", "marginal"],
    "jags-latent": ["Rscript", "with_jags.R", "latent"],
    "nutpie-centred": [PYTHON, "levels_with_pymc.py", "centred"],
    "nutpie-non-centred": [PYTHON, "levels_with_pymc.py", "non-centred"],
}
# Like jfrail, NumPyro is spared a release of ml_dtypes that is slow to import.
PACKAGES = ["pymc", "nutpie", "numpyro", "ml_dtypes!=0.7.0"]
R_PACKAGES = {"stan": "rstan", "jags-latent": "rjags"}


def install() -> None:
    if not (ENVIRONMENT / "ready").exists():
        venv.create(ENVIRONMENT, with_pip=True)
        subprocess.run([PYTHON, "-m", "pip", "install", "-q", *PACKAGES], check=True)
        (ENVIRONMENT / "ready").touch()


def is_available(tool: str) -> bool:
    if tool not in R_PACKAGES:
        return True
    probe = ["Rscript", "-e", f"library({R_PACKAGES[tool]}); library(jsonlite)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )


def takes(tool: str, name: str) -> bool:
    if name in JOINT:
        return (HERE / f"joint_{TOOLS[tool][1]}").exists()
    return tool == "jfrail" or ("centred" in tool) == (name in LEVELS)


def write_workload(name: str, folder: Path, readmission_file: str) -> None:
    """data.csv, with equal clusters in order and covariates x1, x2, ...; and model.json."""
    if name in JOINT:
        table = readmission(readmission_file) if name == "readmission" else ended_by_death(20_000)
        table.to_csv(folder / "data.csv", index=False)
        return
    rows, frailty, baseline = WORKLOADS[name]
    if name in LEVELS:
        table = several_levels(name)
        # Every tool expects the clusters in the third column from the end.
        if "id" not in table:
            table.insert(table.shape[1] - 2, "id", table.index)
    elif rows:
        table = clusters_of_four(rows, frailty)
    else:
        kidney = jf.datasets.load("kidney")
        centred = {
            "x1": kidney["age"] - kidney["age"].mean(),
            "x2": kidney["sex"] - kidney["sex"].mean(),
        }
        table = pd.DataFrame(centred).join(kidney[["id", "time", "status"]])
    table.to_csv(folder / "data.csv", index=False)
    knots = table["time"][table["status"] == 1].quantile(np.arange(1, 6) / 6).round(2).tolist()
    model = {"frailty": frailty, "baseline": baseline, "knots": knots}
    model |= {"levels": name, "terms": LEVELS[name]} if name in LEVELS else {}
    (folder / "model.json").write_text(json.dumps(model | {"clusters": table["id"].nunique()}))


def run_once(tool: str, name: str, folder: Path, seed: int, limit: int) -> dict:
    program, script, form = TOOLS[tool]
    script = "joint_" * (name in JOINT) + script
    cache = folder / f"cache-{tool}"
    cache.mkdir(exist_ok=True)
    result = in_new_process(
        ["timeout", str(limit), program, str(HERE / script), form, str(folder), str(seed)],
        JFRAIL_CACHE=str(cache),
        NUMBA_CACHE_DIR=str(cache),
        PYTENSOR_FLAGS=f"base_compiledir={cache}",
        PEER_CACHE=str(cache),
    )
    # Every tool writes (chain, draw, parameter): coefficients, baseline, then the frailty's.
    draws = np.fromfile(folder / "draws.bin").reshape(4, 1000, -1).transpose(2, 0, 1)
    bulk, tail, r_hat = mixing.mixing(draws)
    return result | {
        "bulk": bulk.min(),
        "tail": tail.min(),
        "r_hat": r_hat.max(),
        "mean": draws.mean(axis=(1, 2)),
        "mcse": mixing.mean_error(draws),
    }


def figures(runs: list[dict], ours: dict) -> dict:
    cold, warm = runs[0], runs[1:] or runs

    def rate(kind: str, clock: str, chosen: list[dict]) -> float:
        return float(np.median([run[kind] / run[clock] for run in chosen]))

    gaps = np.abs(cold["mean"] - ours["mean"]) / np.hypot(cold["mcse"], ours["mcse"])
    return {
        "bulk/s sampling": rate("bulk", "sample_seconds", runs),
        "tail/s sampling": rate("tail", "sample_seconds", runs),
        "bulk/s warm": rate("bulk", "process_seconds", warm),
        "tail/s warm": rate("tail", "process_seconds", warm),
        "bulk/s cold": rate("bulk", "process_seconds", [cold]),
        "seconds warm": np.median([run["process_seconds"] for run in warm]),
        "seconds cold": cold["process_seconds"],
        "peak GB": max(run["peak_gb"] for run in runs),
        "R-hat": max(run["r_hat"] for run in runs),
        "largest z": gaps.max(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=[*WORKLOADS, *JOINT])
    parser.add_argument("--readmission", help="frailtypack's data of that name, as a CSV file")
    parser.add_argument("--peers", nargs="+", choices=list(TOOLS)[1:], default=list(TOOLS)[1:])
    parser.add_argument("--repeats", type=int, default=3, help="runs with a warm cache")
    parser.add_argument("--limit", type=int, default=3600, help="seconds allowed for one run")
    options = parser.parse_args()
    usable = [*WORKLOADS, *JOINT[not options.readmission :]]
    if not set(options.workloads or ()) <= set(usable):
        parser.error("That workload needs --readmission FILE.")
    install()
    tools = ["jfrail", *filter(is_available, options.peers)]
    print(f"{os.cpu_count()} cores. 'largest z' is the worst gap from jfrail's posterior means.")
    for name in options.workloads or usable:
        runs: dict[str, list[dict]] = {tool: [] for tool in tools if takes(tool, name)}
        with tempfile.TemporaryDirectory() as folder:
            write_workload(name, Path(folder), options.readmission)
            # Tools take turns, so that a slow spell of the machine falls on all alike.
            for seed in range(1, options.repeats + 2):
                for tool in list(runs):
                    try:
                        runs[tool].append(run_once(tool, name, Path(folder), seed, options.limit))
                    except RuntimeError:
                        print(f"{name}: {tool} failed or passed the time limit.")
                        del runs[tool]
        table = pd.DataFrame(
            {tool: figures(done, runs["jfrail"][0]) for tool, done in runs.items()}
        ).T
        rates = table.filter(like="/s")
        ratios = {"jfrail / best peer": rates.iloc[0] / rates.iloc[1:].max()}
        if len(latent := rates.filter(like="latent", axis=0)):
            ratios["jfrail / best latent"] = rates.iloc[0] / latent.max()
        table = pd.concat([table, pd.DataFrame(ratios).T])
        print(f"\n{name}\n{table.to_string(float_format='{:.4g}'.format, na_rep='')}", flush=True)


if __name__ == "__main__":
    main()
