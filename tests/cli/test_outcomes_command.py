"""The command's options for several outcomes, against the same calls in Python."""

import shlex
from pathlib import Path

import pandas as pd
import pytest

import jfrail as jf
from jfrail.cli.parser import read_arguments
from jfrail.cli.sources import read_model
from jfrail.density.identity import fingerprint
from jfrail.model.model import bound_of
from jfrail.sampling.options import Options

LONG = pd.DataFrame(
    {
        "id": [1, 1, 1, 2, 2, 3, 3, 3],
        "trans": [1, 2, 3, 1, 2, 1, 2, 3],
        "start": [0, 0, 2, 0, 0, 0, 0, 1],
        "stop": [2, 2, 5, 3, 3, 1, 1, 4.5],
        "status": [1, 0, 1, 0, 1, 1, 0, 0],
    }
)
EACH = "Surv(start, stop, status == 1) ~ cluster(id)"
STATES = {"1": ("well", "ill"), "2": ("well", "dead"), "3": ("ill", "dead")}
ILLNESS = " ".join(
    f"--formula '{k}={EACH}' --transition {k}={a},{b}" for k, (a, b) in STATES.items()
)
TABLES = {name: LONG[LONG.trans == int(name)] for name in STATES}
ILLNESS_MODEL = {"formula": dict.fromkeys(STATES, EACH), "data": TABLES, "transitions": STATES}
DEATH = "Surv(start, stop, death) ~ cluster(id)"
GAPS = "Gaps(start, stop, recurrence) ~ I(number == 1) + cluster(id)"
LINES = {
    f"long.csv {ILLNESS} --outcome-column trans": ILLNESS_MODEL,
    f"2.csv {ILLNESS} --outcome-data 1=1.csv --outcome-data 3=3.csv": ILLNESS_MODEL,
    f"bladder1 --formula 'death (any)={DEATH}' --formula 'relapse = {GAPS}' --subject id "
    "--terminal 'death (any)' --prior 'death (any).loading=0' --link relapse=additive "
    "--baseline 'piecewise(knots=2)' --baseline 'relapse=piecewise(knots=1)'": {
        "formula": {"death (any)": DEATH, "relapse": GAPS},
        "data": "bladder1",
        "terminal": "death (any)",
        "subject": "id",
        "priors": {"death (any).loading": 0},
        "link": {"relapse": "additive"},
        "baseline": {"relapse": "piecewise(knots=1)", "death (any)": "piecewise(knots=2)"},
    },
    "mgus2 --baseline 2=gompertz --baseline exponential": {
        "formula": "Competing(etime, cause) ~ age + male",
        "data": "mgus2",
        "baseline": {1: "exponential", 2: "gompertz"},
    },
    'kidney --formula "Surv(time, event=status) ~ I(age >= 40)"': {
        "formula": "Surv(time, event=status) ~ I(age >= 40)",
        "data": "kidney",
    },
}


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.split()[0])
def test_options_give_the_model_that_python_does(shell, line):
    for name, table in {"long": LONG, **TABLES}.items():
        table.to_csv(f"{name}.csv", index=False)
    arguments = read_arguments(["fit", *shlex.split(line)])
    ours, theirs = (
        bound_of(read_model(arguments.data, arguments)),
        bound_of(jf.Model(**LINES[line])),
    )
    assert ours.design.request == theirs.design.request
    assert fingerprint(ours, Options(2, 20)) == fingerprint(theirs, Options(2, 20))


def test_simulated_tables_go_to_a_file_each(shell):
    LONG.to_csv("long.csv", index=False)
    params = {f"{name}.baseline.rate": 0.5 for name in STATES}
    line = (
        f"simulate long.csv {ILLNESS} --outcome-column trans --frailty none --baseline exponential"
    )
    line += "".join(f" --param {name}={value}" for name, value in params.items())
    assert shell.run(line) == 2 and "give --out" in shell.err
    shell.text(f"{line} --out new.csv")
    model = jf.Model(**ILLNESS_MODEL, frailty="none", baseline="exponential")
    for name, table in model.simulate(params).items():
        pd.testing.assert_frame_equal(pd.read_csv(f"new-{name}.csv"), table.reset_index(drop=True))
    assert shell.run(f"{line} --out new.csv") == 2 and "--overwrite" in shell.err


def test_a_design_prints_the_options_that_fit_it(shell):
    params = {"relapse.baseline.rate": 1, "death.baseline.rate": 0.2, "death.loading": 0}
    params["frailty.variance"] = 0.5
    line = "simulate --clusters 20 --size 1 --baseline exponential --censoring 5 --terminal death"
    line += "".join(f" --param {name}={value}" for name, value in params.items())
    shell.text(f"{line} --outcome relapse=recurrent --outcome death=single --out new.csv")
    design = {"clusters": 20, "size": 1, "baseline": "exponential", "censoring": 5}
    kinds = {"relapse": "recurrent", "death": "single"}
    table = jf.simulate(params, **design, outcome=kinds, terminal="death")
    pd.testing.assert_frame_equal(pd.read_csv("new.csv"), table)
    arguments = read_arguments(["fit", "new.csv", *shlex.split(shell.err.partition(" are ")[2])])
    request = bound_of(read_model("new.csv", arguments)).design.request
    assert (request.formula, request.terminal) == (table.attrs["formula"], ("death",))


def test_a_history_in_a_file_for_each_outcome(shell):
    path = Path(__file__).parents[1] / "storage" / "version_4_outcomes.nc"
    rows = {"id": 1, "start": [0, 4], "stop": [4, 9], "recurrence": [1, 0], "number": 2}
    alive = {"id": [1], "stop": 9, "death": 0}
    history = {"recurrence": pd.DataFrame(rows), "death": pd.DataFrame(alive)}
    line = f"predict {shlex.quote(str(path))} --outcome death --kind hazard --times 9 --csv"
    for name, table in history.items():
        table.to_csv(f"{name}.csv", index=False)
        line += f" --history {name}={name}.csv"
    expected = jf.load(path).predict(None, [9], "hazard", outcome="death", history=history)
    pd.testing.assert_frame_equal(shell.table(line), expected, check_dtype=False)
