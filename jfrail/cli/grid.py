"""`jfrail compare`."""

import itertools
import sys
from argparse import Namespace
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

import jfrail as jf
from jfrail.cli import options
from jfrail.cli.output import checked_out, emit
from jfrail.cli.process import interrupted, say, speaking_of
from jfrail.cli.sources import (
    common_settings,
    formula_for,
    is_stored_fit,
    part_texts,
    read_data,
    read_fit,
)
from jfrail.cli.values import assigned, given, listed, refuse
from jfrail.core.errors import JfrailError, ModelError, warn
from jfrail.core.labels import whole_name
from jfrail.density.parameters.priors import normalise
from jfrail.model.comparison import cross_validate
from jfrail.model.fit import Fit
from jfrail.model.model import Model, bound_of
from jfrail.model.names import read_part


def _cells(lists: Mapping[str, str]) -> dict[str, dict[str, Any]]:
    """Each combination of parts, under a name that leaves out a link common to all."""
    parts = {
        role: {text: read_part(role, text) for text in listed(texts)}
        for role, texts in lists.items()
    }
    return {
        " + ".join(texts if len(parts["link"]) > 1 else texts[:2]): {
            role: parts[role][text] for role, text in zip(parts, texts, strict=True)
        }
        for texts in itertools.product(*parts.values())
    }


def _own_priors(model: Model, priors: Mapping[str, Any]) -> dict[str, Any]:
    names = {*model.priors, *(item.key for item in bound_of(model).parameters.declared)}
    return {name: prior for name, prior in priors.items() if whole_name(name) in names}


def _models(arguments: Namespace, problems: dict[str, str]) -> dict[str, Model]:
    """All are made before any is sampled, so that a slip is found at once."""
    source = arguments.data[0]
    table, formula = read_data(source, arguments), formula_for(source, arguments)
    priors = {name: normalise(name, text) for name, text in assigned(arguments.prior).items()}
    models, unused = {}, set(priors)
    # A frailty with no density is refused until its loadings are fixed.
    loadings = {name: prior for name, prior in priors.items() if name.endswith(".loading")}
    for name, parts in _cells(part_texts(arguments, formula, table)).items():
        settings = parts | common_settings(arguments)
        try:
            model = Model(formula, table, **settings, priors=loadings)
            unused -= (own := _own_priors(model, priors)).keys()
            models[name] = Model(formula, table, **settings, priors=own) if own else model
        except ModelError as error:
            problems[name] = str(error)
    if unused and models:
        raise ModelError(f"No model in the grid has a parameter {min(unused)!r} to take a prior.")
    return models


def _fitted_grid(arguments: Namespace, problems: dict[str, str]) -> dict[Hashable, Fit]:
    models, fits = _models(arguments, problems), dict[Hashable, Fit]()
    for number, (name, model) in enumerate(models.items(), 1):
        if sys.stderr.isatty() if arguments.progress is None else arguments.progress:
            say(f"Fitting {name} ({number} of {len(models)})")
        try:
            with speaking_of(name):
                fit = model.sample(**given(arguments, options.SAMPLING))
                # The comparison will reuse this, and give its warnings.
                cross_validate(fit, bool(arguments.refit), **given(arguments, options.UNIT))
            fits[name] = fit
        except Exception as error:  # Whatever befell one model, the others are still wanted.
            if interrupted.is_set():
                raise
            problems[name] = str(error) if isinstance(error, JfrailError) else repr(error)
    if not fits:
        raise ModelError(f"No model could be fitted. {' '.join(dict.fromkeys(problems.values()))}")
    return fits


def _stored(arguments: Namespace) -> dict[Hashable, Fit]:
    refuse(arguments, (*options.MODEL, *options.SAMPLING, *options.FILE), "to stored fits")
    return {source: read_fit(source) for source in arguments.data}


def compare(arguments: Namespace) -> None:
    path, problems = checked_out(arguments), dict[str, str]()
    are_stored = len(arguments.data) > 1 or is_stored_fit(arguments.data[0])
    fits = _stored(arguments) if are_stored else _fitted_grid(arguments, problems)
    table = jf.compare(fits, bool(arguments.refit), **given(arguments, options.UNIT))
    for name, problem in problems.items():
        warn(f"{name!r} is not ranked. {problem}")
    if path or arguments.csv:
        names = pd.Index([*table.index, *problems], name="model")
        table = table.astype({"bad_k": "Int64"}).reindex(names)
        emit(table.assign(problem=[problems.get(name, "") for name in names]), path, True)
        return
    emit(table, None, False)
    if problems:
        print("\nNot ranked:", *(f"{name}: {text}" for name, text in problems.items()), sep="\n")
