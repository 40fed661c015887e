"""What commands work on: data, models and stored fits. JAX waits until the data have been read."""

import os
from argparse import Namespace
from typing import TYPE_CHECKING, Any

import pandas as pd

from jfrail.cli import options
from jfrail.cli.output import checked_out, emit
from jfrail.cli.process import speaking_of
from jfrail.cli.values import assigned, given, listed
from jfrail.core.errors import JfrailError
from jfrail.data import bundled
from jfrail.data.design.formula import read_formula
from jfrail.data.tables import as_table, read_table

if TYPE_CHECKING:
    from jfrail.model.fit import Fit
    from jfrail.model.model import Model


def read_data(source: str, arguments: Namespace) -> pd.DataFrame:
    settings = given(arguments, options.FILE)
    return read_table(source, **settings) if settings else as_table(source)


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
    if is_other and posterior_of(fit).bound.design.groupings:
        arguments.frailty = [name for name in listed(text) if name]


def formula_for(source: str, arguments: Namespace) -> str:
    if arguments.formula is not None:
        return arguments.formula
    examples = bundled.catalog().set_index("name")["formula"]
    if source not in examples or os.path.isfile(source):
        raise JfrailError(
            "--formula is needed, such as --formula 'Surv(time, status) ~ age + cluster(id)'."
        )
    return examples[source]


def part_texts(arguments: Namespace, formula: str, table: pd.DataFrame) -> dict[str, str]:
    parsed = read_formula(formula, table.columns, assigned(arguments.effects))
    frailty = "none" if parsed.groups and parsed.cluster is None else "gamma"
    if parsed.frailty:
        frailty = parsed.frailty.family
    texts = {"frailty": frailty, "baseline": "weibull", "link": "log"}
    return texts | given(arguments, texts) | link_text(arguments)


def common_settings(arguments: Namespace) -> dict[str, Any]:
    """The arguments of `Model` that are neither parts nor priors."""
    return given(arguments, ["missing"]) | {"effects": assigned(arguments.effects)}


def link_text(arguments: Namespace) -> dict[str, str]:
    if arguments.box_cox is None:
        return given(arguments, ["link"])
    if arguments.link is not None:
        raise JfrailError("--box-cox and --link both choose the link. Keep one of them.")
    return {"link": f"box_cox({arguments.box_cox!r})"}


def read_model(source: str, arguments: Namespace) -> "Model":
    table, formula = read_data(source, arguments), formula_for(source, arguments)
    from jfrail.model.model import Model

    settings: dict[str, Any] = common_settings(arguments) | part_texts(arguments, formula, table)
    return Model(formula, table, priors=assigned(arguments.prior), **settings)


def datasets(arguments: Namespace) -> None:
    path = checked_out(arguments)
    if arguments.name is not None:
        emit(bundled.load(arguments.name), path, arguments.csv)
    elif path or arguments.csv:
        emit(bundled.catalog(), path, True)
    else:
        for name, description, formula in bundled.catalog().itertuples(index=False):
            print(f"{name:<13}{description}\n{'':<13}{formula}")
