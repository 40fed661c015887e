"""`jfrail simulate`: from a stored fit, a data set, a design, or a study's scenario."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import jfrail as jf
from jfrail.cli import options
from jfrail.cli.outcomes import as_options, for_each, plain_and_named, relations
from jfrail.cli.output import checked_out, emit, emit_each
from jfrail.cli.process import say
from jfrail.cli.sources import formula_for, is_stored_fit, parts_of, read_model
from jfrail.cli.values import assigned, given, listed, name_or_number, refuse
from jfrail.core.errors import JfrailError, ModelError, some
from jfrail.core.parts import draw_count
from jfrail.data.design.formula import formula_tree
from jfrail.data.design.shorthand import is_shorthand
from jfrail.density.bound import Bound
from jfrail.density.evaluate import to_centred
from jfrail.density.parameters.build import element_labels
from jfrail.density.parameters.priors import normalise
from jfrail.model.fit import posterior_of
from jfrail.model.model import bound_of
from jfrail.posterior.comparison.criteria import mean_parameters
from jfrail.posterior.draws import Posterior
from jfrail.sampling.options import one_of, whole_number
from jfrail.simulation.censoring import checked_share
from jfrail.simulation.effects import refuse_values, without_values
from jfrail.simulation.simulator import simulator_of


def _chosen(posterior: Posterior, draw: int | None) -> dict[str, np.ndarray]:
    count = draw_count(posterior.pooled)
    if draw is None and not posterior.model.parameters.varying:
        return mean_parameters(posterior.model.parameter_map, posterior.pooled)
    if draw is None or not 0 <= draw < count:
        opening = "Change points have no posterior mean. " if draw is None else ""
        raise ModelError(f"{opening}Choose a draw from 0 to {count - 1} with --draw.")
    return {name: values[draw] for name, values in posterior.pooled.items()}


def _numbers(name: str, text: str) -> np.ndarray:
    try:
        value = normalise(name, text)
    except ModelError:
        value = None
    if not isinstance(value, np.ndarray):
        raise ModelError(f"--param {name} needs a number or a list of numbers, not {text!r}.")
    return value


def _with_params(bound: Bound, known: dict[str, Any], pairs: Any) -> dict[str, np.ndarray]:
    """Centred parameters, from the user's with whole ones or single elements replaced."""
    params = known | {name: _numbers(name, text) for name, text in assigned(pairs).items()}
    for key, shown in bound.parameters.shown.items():
        labels = element_labels(key, shown.axes) if shown.axes else []
        if not (named := {label: params.pop(label) for label in labels if label in params}):
            continue
        whole = dict(zip(labels, np.ravel(params.get(key, [])), strict=False)) | named
        if lacking := [label for label in labels if np.size(whole.get(label, [])) != 1]:
            raise ModelError(f"--param needs one number for each of {', '.join(lacking)}.")
        params[key] = np.reshape([np.ravel(whole[label]) for label in labels], shown.shape)
    return to_centred(bound, params)


def _for_the_model(arguments: Namespace) -> Namespace:
    """A plain outcome leaves --subject to the simulation, which lets ids repeat among clusters."""
    formula = formula_for(arguments.data, arguments)
    is_single = isinstance(formula, str) and not is_shorthand(formula)
    if is_single and not formula_tree(str(formula)).arguments[0].calls("Gaps"):
        return Namespace(**vars(arguments) | {"subject": None})
    return arguments


def _truth(arguments: Namespace) -> tuple[Bound, dict[str, np.ndarray]]:
    if not is_stored_fit(arguments.data):
        refuse(arguments, ["draw"], "without a stored fit")
        bound = bound_of(read_model(arguments.data, _for_the_model(arguments)))
        return bound, _with_params(bound, {}, arguments.param)
    refuse(
        arguments, [x for x in (*options.MODEL, *options.FILE) if x != "subject"], "to a stored fit"
    )
    posterior = posterior_of(jf.load(arguments.data))
    # Like the frailties, the normal effects are drawn anew.
    bound = posterior.model
    centred = without_values(bound, _chosen(posterior, arguments.draw))
    if arguments.param:
        centred = _with_params(bound, bound.parameters.to_user(centred), arguments.param)
    return bound, centred


def _follow_up(arguments: Namespace) -> dict[str, Any]:
    follow_up = given(arguments, (*options.FOLLOW_UP, "subject", "frailties"))
    if "censoring" in follow_up:
        follow_up["censoring"] = listed(follow_up["censoring"])
    if len(visits := follow_up.get("visits", [])) == 1 and visits[0].is_integer():
        follow_up["visits"] = int(visits[0])
    return follow_up


def _law(text: str) -> Any:
    """A distribution as it is; a list from 0,1; and a dict from a:0.3,b:0.7."""
    if "(" in text:
        return text
    items = [item.strip() for item in text.strip("[] ").split(",")]
    if not all(":" in item for item in items):
        return items
    chances = assigned([(x[0].strip(), x[1]) for x in (item.rsplit(":", 1) for item in items)])
    return {level: name_or_number(chance) for level, chance in chances.items()}


def _design(arguments: Namespace) -> dict[str, Any]:
    """The arguments of `jf.simulate`."""
    design = given(arguments, ("clusters", "strata", "entry", "frailty")) | relations(arguments)
    texts = {name: plain_and_named(getattr(arguments, name)) for name in ("outcome", "formula")}
    plain, kinds = texts["outcome"]
    names, texts["outcome"] = design.get("transitions") or kinds, (plain or "single", kinds)
    for option, own in (texts | parts_of(arguments)).items():
        if own[1] and len(names) < 2:
            raise JfrailError(
                "A design of several outcomes names each, as in --outcome relapse=recurrent "
                "--outcome death=single, or with a --transition for each."
            )
        design |= for_each(option, own, names.keys)
    design["effects"] = assigned(arguments.effects)
    for name in ("covariate", "cluster_covariate"):
        design[f"{name}s"] = {k: _law(x) for k, x in assigned(getattr(arguments, name)).items()}
    if arguments.size is not None:
        size = _law(arguments.size)
        is_list = isinstance(size, list)
        design["size"] = [int(x) if x.isdecimal() else x for x in size] if is_list else size
    if texts := arguments.correlation:
        if len(texts) == 1 and "=" not in texts[0]:
            design["correlation"] = name_or_number(texts[0])
        else:
            pairs = assigned([text.partition("=")[::2] for text in texts])
            design["correlation"] = {pair: name_or_number(x) for pair, x in pairs.items()}
    return design


def _from_design(arguments: Namespace, rng: np.random.Generator) -> Any:
    if arguments.clusters is None:
        raise JfrailError(
            "Give a SOURCE (a stored fit, data or STUDY.toml), or a design with --clusters."
        )
    unused = ("draw", "prior", "missing", "recurrent", "subject", "outcome_data", "outcome_column")
    refuse(arguments, (*unused, *options.FILE, *options.SCENARIO), "to a design")
    from jfrail.study.population import population_of
    from jfrail.study.template import loadings_in

    follow_up, pairs = _follow_up(arguments), assigned(arguments.param)
    share = checked_share(follow_up.pop("censoring_rate", None))
    pairs, loadings = loadings_in(pairs, arguments.frailty or "gamma")
    loadings = {name: _numbers(name, text) for name, text in loadings.items()}
    population = population_of(**_design(arguments), **follow_up, loadings=loadings)
    refuse_values(population.bound, pairs)
    centred = _with_params(population.bound, {}, pairs.items())
    table = population.aimed(centred, share).table(centred, rng, False)
    if isinstance((request := population.bound.design.request).formula, str):
        say(f"jfrail: the formula that fits this table is {request.formula}")
    else:
        say(f"jfrail: the options that fit these data are {as_options(request)}")
    return table


def _from_scenario(arguments: Namespace) -> pd.DataFrame:
    groups = (options.DESIGN, options.MODEL, options.FOLLOW_UP, options.FILE, ["param", "draw"])
    refuse(arguments, [name for group in groups for name in group], "to a study's scenario")
    from jfrail.study.scenario import Scenario
    from jfrail.study.schema import read_study
    from jfrail.study.workers import stream

    study = read_study(arguments.data)
    names = tuple(study.scenarios)
    if arguments.scenario is None and len(names) > 1:
        raise JfrailError(f"Choose a scenario with --scenario: {some(list(map(repr, names)), 8)}.")
    name = one_of("scenario", arguments.scenario or names[0], names)
    replicate = whole_number("replicate", arguments.replicate or 0, 0)
    scenario = Scenario(study.scenarios[name] | given(arguments, ["frailties"]))
    seed = study.seed if arguments.seed is None else arguments.seed
    return scenario.table(stream(seed, "data", name, replicate))


def simulate(arguments: Namespace) -> None:
    path = checked_out(arguments)
    rng = np.random.default_rng(whole_number("seed", arguments.seed or 0, 0))
    if arguments.data is None:
        table = _from_design(arguments, rng)
    elif arguments.data.lower().endswith(".toml"):
        table = _from_scenario(arguments)
    else:
        refuse(arguments, (*options.DESIGN, *options.SCENARIO), "to data or a stored fit")
        bound, centred = _truth(arguments)
        simulator = simulator_of(bound, **_follow_up(arguments))
        table = simulator.aimed(centred, arguments.censoring_rate).table(centred, rng)
    if isinstance(table, dict):
        emit_each(table, path, bool(arguments.overwrite))
    else:
        emit(table, path, True)
