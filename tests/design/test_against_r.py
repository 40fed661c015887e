"""Formulas against what R's survival made of them. r/reference.R wrote the values."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from jfrail.core.errors import JfrailError
from jfrail.data.design import build_design
from jfrail.model.storage.table import TableWriter, read_frame

FOLDER = Path(__file__).parent / "r"
REFERENCE = json.loads((FOLDER / "reference.json").read_text())
PLAIN = pd.read_csv(FOLDER / "table.csv")
TABLE = PLAIN.astype(
    {
        "stage": pd.CategoricalDtype(["low", "mid", "high"], ordered=True),
        "site": pd.CategoricalDtype(["skin", "lung", "colon"]),
        "grade": "category",
    }
)
LINES = [x for x in (FOLDER / "formulas.txt").read_text().splitlines() if x and x[0] != "#"]
# R spans these by its own basis, by polynomial contrasts, or by all the cells but the last.
OTHER_COLUMNS = (
    r"\bns\(|^stage$|^ordered|ordered = T|contr\.|^arm:g|^flag:[sg]|- arm$|arm:|g\):arm|> inter"
)


def whole(text):
    return text if "~" in text else f"Surv(time, status) ~ {text}"


def table_for(text):
    dotted = re.search(r"[ (]\.($|[ )^:])", whole(text))
    return TABLE[["time", "status", "age", "sex", "g", "x", "id"]] if dotted else TABLE


def cox(design):
    """Breslow's partial likelihood at its maximum, by Newton's method."""
    y, (x, offset, stratum, *_) = design.outcome, vars(design.covariates).values()
    x, dead = x - x.mean(0), y.events == 1
    times = y.stop[dead, None]
    at_risk = (y.start < times) & (times <= y.stop) & (stratum == stratum[dead, None])
    coefs = np.zeros(x.shape[1])
    for _ in range(9):
        eta = x @ coefs + offset
        weights = at_risk * np.exp(eta)
        shares = weights / weights.sum(1, keepdims=True)
        means = shares @ x
        information = x.T * shares.sum(0) @ x - means.T @ means
        coefs = coefs + np.linalg.solve(information, (x[dead] - means).sum(0))
    return np.sum(eta[dead] - np.log(weights.sum(1))), coefs


def exponential(design):
    y, x = design.outcome, design.covariates.x

    def loss(coefs):
        rate = np.exp(coefs[0] - 5 + x @ coefs[1:])
        within = np.log(-np.expm1(-rate * (y.upper - y.stop)))
        return -np.sum(y.events * np.log(rate) - rate * y.stop + within)

    return -minimize(loss, np.zeros(x.shape[1] + 1)).fun, None


def complaint(formula, table):
    try:
        return " ".join(build_design(formula, table).notes)
    except JfrailError as error:
        return str(error)


@pytest.mark.parametrize("line", LINES)
def test_a_formula_gives_the_model_that_r_fits(line):
    text, _, change = (part.strip() for part in line.partition("#"))
    expected, table = REFERENCE[text], table_for(text)
    if change:
        old, new = change.split(" -> ")
        assert new.removeprefix("+ ") in complaint(whole(text), table)
        text = text.replace(old, new)
    design = build_design(whole(text), table)
    assert design.notes == ()
    assert len(design.coef_names) == expected["columns"]
    assert len(design.clusters) == expected.get("clusters", len(design.clusters))
    value, coefs = (exponential if design.outcome.kind == "interval" else cox)(design)
    assert value == pytest.approx(expected["log_likelihood"], abs=1e-5)
    if coefs is not None and not re.search(OTHER_COLUMNS, line):
        np.testing.assert_allclose(np.sort(coefs), np.sort(expected["coefs"]), 1e-4, 1e-6)

    # A few new rows, with no categories to say what the levels were, are coded as the fit's.
    for rows in ([3], [159, 7, 80]):
        for name, values in vars(design.encode(PLAIN.iloc[rows])).items():
            if values is not None and (name != "cluster" or design.cluster_name):
                fitted = getattr(design.covariates, name)[rows]
                np.testing.assert_allclose(values, fitted, atol=1e-12)


def test_a_stored_table_keeps_what_the_formulas_depend_on():
    """A stored fit learns its means, breaks and orders again from this table."""
    table = TABLE.assign(site=TABLE["site"].cat.add_categories("unused"))
    writer = TableWriter()
    pd.testing.assert_frame_equal(read_frame(writer.table(table), writer.arrays), table)
