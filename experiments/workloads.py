"""Simulated data for the benchmarks, made without jfrail, and timing in a fresh process."""

import json
import os
import subprocess
import sys
import time

import numpy as np
import pandas as pd

COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
FORMULA = f"Surv(time, status) ~ {' + '.join(COVARIATES)} + cluster(id)"


def clusters_of_four(rows: int, frailty: str = "gamma", seed: int = 0) -> pd.DataFrame:
    """Weibull times with five covariates, about a third of them censored."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, len(COVARIATES)))
    clusters = rows // 4
    w = rng.gamma(2, 0.5, clusters) if frailty == "gamma" else rng.lognormal(0, 0.7, clusters)
    rate = 0.1 * np.repeat(w, 4) * np.exp(x @ [0.5, -0.3, 0.2, 0.0, 0.1])
    event, censored = (rng.exponential(size=rows) / rate) ** (1 / 1.3), rng.uniform(0, 25, rows)
    outcome = {"time": np.minimum(event, censored), "status": (event <= censored).astype(int)}
    return pd.DataFrame(x, columns=COVARIATES).assign(id=np.arange(rows) // 4, **outcome)


def in_new_process(command: list[str], **environment: str) -> dict:
    """The JSON on the command's last line, with its whole time and its peak memory."""
    variables = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    began = time.perf_counter()
    process = subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=variables | environment
    )
    printed = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(command)} failed:\n{printed}")
    peak = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    whole = {"process_seconds": time.perf_counter() - began, "peak_gb": peak}
    return json.loads(printed.splitlines()[-1]) | whole


def figures(fit) -> dict:
    table, diagnostics = fit.summary(), fit.diagnostics
    return {
        "sampler": diagnostics.sampler,
        "ess_bulk": table["ess_bulk"].min(),
        "ess_tail": table["ess_tail"].min(),
        "r_hat": table["r_hat"].max(),
        "divergences": diagnostics.divergences,
        "gradients": diagnostics.gradient_evaluations,
        "compile_seconds": diagnostics.compile_seconds,
        "sample_seconds": diagnostics.sample_seconds,
    }


def show(rows: dict) -> None:
    table = pd.DataFrame.from_dict(rows, "index")
    print(table.to_string(float_format="{:.4g}".format), flush=True)


LEVELS = {
    "slopes": "(1 + x1 || a)",
    "nested": "(1 | a) + cluster(id)",
    "crossed": "(1 | a) + (1 | b)",
}
"""For each workload of `several_levels`, the terms that follow x1 + x2 + x3."""


def several_levels(name: str, times: float = 1, seed: int = 0) -> pd.DataFrame:
    """Weibull times with three covariates, and `times` the usual numbers of levels and rows."""
    rng = np.random.default_rng(seed)
    centres, size = {"slopes": (40, 60), "nested": (100, 200), "crossed": (150, 130)}[name]
    centres = round(centres * times)
    rows = centres * size
    x, a = rng.normal(size=(rows, 3)), np.arange(rows) // size
    groups, eta = {"a": a}, x @ [0.5, -0.3, 0.2] + rng.normal(0, 0.4, centres)[a]
    if name == "slopes":
        eta += x[:, 0] * rng.normal(0, 0.25, centres)[a]
    elif name == "nested":
        groups["id"] = np.arange(rows) // 4
        eta += np.log(rng.gamma(2, 0.5, rows // 4))[groups["id"]]
    else:
        groups["b"] = rng.permutation(rows) % (2 * centres)
        eta += rng.normal(0, 0.25, 2 * centres)[groups["b"]]
    event = (rng.exponential(size=rows) / (0.1 * np.exp(eta))) ** (1 / 1.3)
    censored = rng.uniform(0, 25, rows)
    outcome = {"time": np.minimum(event, censored), "status": (event <= censored).astype(int)}
    return pd.DataFrame(x, columns=COVARIATES[:3]).assign(**groups, **outcome)


def ended_by_death(rows: int, seed: int = 0) -> pd.DataFrame:
    """About so many start-stop rows, with four covariates, gamma variance 1 and loading 0.7."""
    rng, count = np.random.default_rng(seed), round(rows / 2.153)
    x, w = rng.normal(size=(count, 4)), rng.gamma(1, 1, count)
    rate = 0.002 * w * np.exp(x @ [0.4, -0.3, 0.2, 0.0])
    dying = 4e-5 * w**0.7 * np.exp(x @ [0.5, 0.0, -0.3, 0.2])
    death, censored = (
        (rng.exponential(size=count) / dying) ** (1 / 1.3),
        rng.uniform(1, 3500, count),
    )
    end = np.minimum(death, censored)
    owner = np.repeat(np.arange(count), rng.poisson(rate * end**0.9))
    stop = np.append(end[owner] * rng.random(len(owner)) ** (1 / 0.9), end)
    subject, event = np.append(owner, np.arange(count)), 1 * (np.arange(len(stop)) < len(owner))
    table = pd.DataFrame(x[subject], columns=COVARIATES[:4]).assign(id=subject, start=0.0)
    table = table.assign(stop=stop, event=event, death=(1 - event) * (death < censored)[subject])
    table = table.sort_values(["id", "stop"], ignore_index=True)
    return table.assign(start=table.groupby("id")["stop"].shift(fill_value=0.0))


def readmission(path: str) -> pd.DataFrame:
    """In the same form, from the file that R's `write.csv(frailtypack::readmission)` makes."""
    given = pd.read_csv(path)
    marks = {"chemo": ["Treated"], "sex": ["Male"], "dukes": ["C", "D"]}
    x = np.column_stack([given[name] == level for name in marks for level in marks[name]])
    outcome = given[["id", "t.start", "t.stop", "event", "death"]]
    outcome = outcome.rename(columns={"t.start": "start", "t.stop": "stop"})
    return pd.DataFrame(1 * x, columns=COVARIATES[:4]).join(outcome)
