"""What commands work on: data, models and stored fits. JAX waits until the data have been read."""

import os
from argparse import Namespace
from typing import TYPE_CHECKING, Any

import pandas as pd

from jfrail.cli import options
from jfrail.cli.outcomes import (
    Texts,
    for_each,
    formula_of,
    plain_and_named,
    refuse_named,
    relations,
    rows_by_outcome,
)
from jfrail.cli.output import checked_out, emit
from jfrail.cli.process import speaking_of
from jfrail.cli.values import assigned, given, listed, refuse
from jfrail.core.errors import JfrailError
from jfrail.data import bundled
from jfrail.data.design import Design
from jfrail.data.design.joint import JointDesign, Request
from jfrail.data.design.request import by_outcome
from jfrail.data.design.several import read_design
from jfrail.data.tables import as_table, read_table

if TYPE_CHECKING:
    from jfrail.model.fit import Fit
    from jfrail.model.model import Model


def read_rows(source: str, arguments: Namespace) -> pd.DataFrame:
    settings = given(arguments, options.FILE)
    return read_table(source, **settings) if settings else as_table(source)


def read_data(source: str, arguments: Namespace) -> pd.DataFrame | dict[str, pd.DataFrame]:
    """A model's one table, or a table for each outcome."""
    table, files = read_rows(source, arguments), assigned(arguments.outcome_data)
    if not files and arguments.outcome_column is None:
        return table
    names = list(formula_for(source, arguments))
    if arguments.outcome_column is not None:
        refuse(arguments, ["outcome_data"], "together with --outcome-column")
        return rows_by_outcome(table, arguments.outcome_column, names)
    files = dict.fromkeys(names, source) | by_outcome("--outcome-data", files, names)
    if source not in files.values():
        raise JfrailError(f"No outcome is left to use {source}. Give one outcome's file as DATA.")
    return {k: table if x == source else read_rows(x, arguments) for k, x in files.items()}


def read_history(arguments: Namespace) -> Any:
    plain, named = plain_and_named(arguments.history)
    if plain is None:
        return {name: read_rows(file, arguments) for name, file in named.items()}
    if len(arguments.history) > 1:
        raise JfrailError("Give one --history FILE, or --history NAME=FILE for each outcome.")
    return read_rows(plain, arguments)


def is_stored_fit(source: str) -> bool:
    from jfrail.model.storage.netcdf import is_netcdf

    path = os.path.expanduser(source)
    return path.endswith(".nc") or (os.path.isfile(path) and is_netcdf(path))


def read_fit(source: str) -> "Fit":
    """One stored fit among several."""
    from jfrail.model.loading import load

    with speaking_of(source):
        return load(source)


def read_groups(arguments: Namespace, fit: "Fit") -> None:
    """For a fit with normal effects, any other text in --frailty becomes a list of groups."""
    from jfrail.model.fit import posterior_of

    text = arguments.frailty
    is_other = isinstance(text, str) and text not in ("marginal", "cluster")
    if is_other and posterior_of(fit).model.design.groupings:
        arguments.frailty = [name for name in listed(text) if name]


def formula_for(source: str, arguments: Namespace) -> str | dict[str, str]:
    if (formula := formula_of(arguments)) is not None:
        return formula
    examples = bundled.catalog().set_index("name")["formula"]
    if source not in examples or os.path.isfile(source):
        raise JfrailError(
            "--formula is needed, such as --formula 'Surv(time, status) ~ age + cluster(id)'."
        )
    return examples[source]


def common_settings(arguments: Namespace) -> dict[str, Any]:
    """The arguments of `Model` that are neither parts nor priors."""
    effects = {"effects": assigned(arguments.effects)}
    return given(arguments, ["missing"]) | effects | relations(arguments)


def _design(arguments: Namespace, formula: Any, data: Any) -> Design | JointDesign:
    request = Request(formula, **relations(arguments))
    return read_design(
        request, data, arguments.missing or "raise", tuple(assigned(arguments.effects))
    )


def parts_of(arguments: Namespace) -> dict[str, Texts]:
    """For the baseline and the link: the text for all outcomes, and those for single ones."""
    parts = {role: plain_and_named(getattr(arguments, role)) for role in ("baseline", "link")}
    if arguments.box_cox is not None:
        if parts["link"][0] is not None:
            raise JfrailError("--box-cox and --link both choose the link. Keep one of them.")
        parts["link"] = f"box_cox({arguments.box_cox!r})", parts["link"][1]
    return parts


def part_texts(arguments: Namespace, formula: Any, data: Any) -> dict[str, str]:
    """The lists of a grid of models."""
    from jfrail.model.names import DEFAULT_FRAILTY, frailty_and_priors

    texts = given(arguments, ["frailty"])
    for role, (plain, named) in parts_of(arguments).items():
        refuse_named(
            role, named, "to a grid. Store each model with jfrail fit --out, and compare the files."
        )
        texts |= {} if plain is None else {role: plain}
    frailty = frailty_and_priors(_design(arguments, formula, data), DEFAULT_FRAILTY, None)[0]
    return {"frailty": frailty.name, "baseline": "weibull", "link": "log"} | texts


def read_model(source: str, arguments: Namespace) -> "Model":
    data, formula = read_data(source, arguments), formula_for(source, arguments)
    settings = common_settings(arguments) | given(arguments, ["frailty"])
    for role, texts in parts_of(arguments).items():
        # The data may name the outcomes, as they do competing causes.
        settings |= for_each(role, texts, lambda: _design(arguments, formula, data).outcomes)
    from jfrail.model.model import Model

    return Model(formula, data, priors=assigned(arguments.prior), **settings)


def datasets(arguments: Namespace) -> None:
    path = checked_out(arguments)
    if arguments.name is not None:
        emit(bundled.load(arguments.name), path, arguments.csv)
    elif path or arguments.csv:
        emit(bundled.catalog(), path, True)
    else:
        for name, description, formula in bundled.catalog().itertuples(index=False):
            print(f"{name:<13}{description}\n{'':<13}{formula}")
