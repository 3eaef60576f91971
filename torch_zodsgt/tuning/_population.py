"""The rule for the population estimator. It makes no forward pass.

Its radius and steps are shares of each tensor's size, so there is no scale left to measure. Noise
takes each weight on a random walk, and ``lr`` is set so that the walk ends a few radii away.

The changes to all tensors add up at the output, so in a deep trained model the default radius would
wipe out what the model knows. It therefore shrinks with the square root of their number.
"""

import math
from collections.abc import Sequence

import torch

from torch_zodsgt._parameters.layout import Segment
from torch_zodsgt.estimators import Population

from ._run import Rule, Run, StepSizes, rule_for

# The first two were fitted on rewards for generated text, the next two on CartPole and Pendulum.
_RADII_PER_WALK = 3.0
_GAMMA_OF_ALL_TENSORS = 0.26
_UNTRAINED_RADII_PER_WALK = 8.0
_UNTRAINED_GAMMA = 0.3
_LONGEST_STEP = 0.5  # in radii


@rule_for.register
def _rule(estimator: Population) -> Rule:
    return _step_sizes


def _step_sizes(run: Run) -> StepSizes:
    agent = run.agent
    if not agent.options.normalize:
        raise ValueError(
            "tune sets the population estimator's steps as shares of each tensor's size, which "
            "they are only with normalize=True. Leave normalize out, or set lr and gamma yourself."
        )
    gamma = float(agent.optimizer.param_groups[0]["gamma"])
    reports = agent.together("tune", lambda: _describe(agent.weights.segments)).values()
    default = agent.traits.normalized["gamma"]
    if all(is_untrained for is_untrained, _ in reports):
        walk, suitable = _UNTRAINED_RADII_PER_WALK, _UNTRAINED_GAMMA
    else:
        tensors = max(1, *(count for _, count in reports))
        walk, suitable = _RADII_PER_WALK, min(default, _GAMMA_OF_ALL_TENSORS / math.sqrt(tensors))
    if gamma == default:
        gamma = suitable

    # The network's mean takes the mean of the agents' steps, whose noise is independent.
    step = gamma * min(walk * math.sqrt(run.agents / run.steps), _LONGEST_STEP)
    return StepSizes(step / float(run.decay("lr_decay", run.steps).square().mean().sqrt()), gamma)


def _describe(segments: Sequence[Segment]) -> tuple[bool, int]:
    """Whether the model is untrained, and the number of its tensors that are not zero.

    While a LoRA adapter's B is zero, a change to its A has no effect, so the pair counts once.
    """
    matrices = [segment for segment in segments if len(segment.shape) > 1]
    is_untrained = bool(matrices) and all(map(_is_untrained, matrices))
    return is_untrained, sum(_largest_entry(segment) > 0 for segment in segments)


def _is_untrained(matrix: Segment) -> bool:
    """Whether its largest entry fits the uniform numbers with which ``nn.Linear`` starts.

    Training soon takes some entry beyond their bound. A model that starts at random has to travel
    several times its own size, which would ruin a trained one.
    """
    return 0.25 < _largest_entry(matrix) * math.sqrt(matrix.shape[1:].numel()) < 1.01


def _largest_entry(segment: Segment) -> float:
    return float(torch.linalg.vector_norm(segment.parameter.detach(), math.inf))
