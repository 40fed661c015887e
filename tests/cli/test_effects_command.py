from pathlib import Path

import numpy as np
import pandas as pd
from plots.drawn import made_fit

import jfrail as jf
from jfrail.cli import grid
from jfrail.cli.parser import read_arguments
from jfrail.cli.sources import read_model

LONE = "Surv(time, status) ~ age + (1 | disease)"


def test_the_option_makes_the_model_that_python_does(shell):
    edges = pd.DataFrame({"from": ["AN", "GN", "PKD"], "to": ["GN", "PKD", "Other"]})
    edges.to_csv("my edges.csv", index=False)
    option = ["--effects", "disease=spatial(my edges.csv, kind=icar)"]
    for formula, words, effects in (
        (LONE, option, {"disease": jf.effects.Spatial(edges, "icar")}),
        (LONE, [], None),
        (f"{LONE} + (1 | id)", [], None),
        (f"{LONE} + cluster(id)", option, {"disease": jf.effects.Spatial(edges, "icar")}),
    ):
        expected = jf.Model(formula, "kidney", effects=effects)
        arguments = read_arguments(["compare", "kidney", "--formula", formula, *words])
        for model in (read_model("kidney", arguments), *grid._models(arguments, {}).values()):
            assert (repr(model), list(model.priors)) == (repr(expected), list(expected.priors))
            assert repr(model._bound.levels.structures) == repr(expected._bound.levels.structures)
    assert shell.run(f"fit kidney --formula '{LONE}' --effects desease=normal") == 2
    assert "Did you mean 'disease'" in shell.err


def test_tables_predictions_and_the_picture(shell):
    params = {"coef": [0.01], "baseline.rate": 0.01}
    for group, count in (("disease", 4), ("disease:id", 38)):
        values = np.linspace(-1, 1, count)
        params |= {f"effects.{group}.sd": [0.5], f"effects.{group}.values": values}
    formula = "Surv(time, status) ~ age + (1 | disease/id)"
    fit = made_fit(formula, "kidney", params, baseline="exponential")
    fit.save("levels.nc")
    printed = shell.table("summary levels.nc --show effects --level 0.5 --csv")
    np.testing.assert_allclose(printed["low"], fit.effects(level=0.5)["low"])
    assert "median_hazard_ratio[disease:id]" in shell.text("summary levels.nc --show dependence")
    for groups in (["disease"], ["disease", "disease:id"]):
        printed = shell.table(f"predict levels.nc --times 90 --frailty {','.join(groups)} --csv")
        np.testing.assert_allclose(printed["mean"], fit.predict(None, 90, frailty=groups)["mean"])
    shell.text("plot levels.nc effects --groups disease --terms intercept --out levels.png")
    assert Path("levels.png").stat().st_size
