"""The target that the sampler is given for a model."""

from collections.abc import Sequence

from jfrail.density.data import Data
from jfrail.density.likelihood import Likelihood
from jfrail.density.model_parameters import ModelParameters
from jfrail.density.moves.base import Unknowns
from jfrail.density.target import ModelTarget
from jfrail.density.transport.target import EffectsTarget


def conditional_target(
    parameters: ModelParameters,
    unknowns: Sequence[Unknowns],
    data: Sequence[Data],
    likelihood: Likelihood,
) -> ModelTarget:
    """The posterior given any normal effects, with the moves of these unknowns."""
    moves = [own.move(parameters.map, data, likelihood) for own in unknowns]
    return ModelTarget(parameters.map, likelihood, moves)


def posterior_target(
    parameters: ModelParameters, data: Sequence[Data], likelihood: Likelihood
) -> ModelTarget | EffectsTarget:
    given = conditional_target(parameters, parameters.unknowns, data, likelihood)
    return EffectsTarget(given, parameters) if parameters.effects.terms else given
