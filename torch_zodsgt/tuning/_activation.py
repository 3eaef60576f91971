"""The rule for the activation estimator.

As with signs on the weights, noise takes each weight on a random walk, and the best ``lr`` lets
that walk go about as far as the weights have to travel anyway. ``gamma`` is the narrowest
radius that is not much noisier than the best. The constants were set on MLPs and CNNs, with
validation images from MNIST's training set.
"""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_zodsgt._algorithm.directions import direction_key
from torch_zodsgt._warnings import Common
from torch_zodsgt.estimators import Activation
from torch_zodsgt.estimators.activation.source import ActivationPerturbation
from torch_zodsgt.estimators.objective import example_losses
from torch_zodsgt.estimators.source import Probing

from ._loss_scales import LossScales, survey
from ._probe import Probe, table
from ._run import SHORTEST_RUN, Rule, Run, StepSizes, lr_ratios, no_noise, rule_for
from ._trained import SHORTEST_WALK, is_trained

# The constants have no units. `python -m benchmarks.activation` shows how they do.
_REACHES_PER_WALK = 5.0
"""The walk of a fresh model, which its layers share."""
_UNNORMALIZED_ALLOWANCE = 3.0
"""Without ``normalize``, ``lr`` may be higher: training has less noise than a random point."""
_RISES_PER_STEP = 2.0
"""One step may promise this many times the rise of the loss over a reach. More is unstable."""
_MOST_UNEVEN_NOISE = 30.0
"""If the layers' noise differs by a larger factor, one ``lr`` cannot serve them all."""
_TWO_SIDED_GAMMAS, _ONE_SIDED_GAMMAS = (0.1, 0.2, 0.4), (0.25, 0.5, 1.0)
_TOLERATED_NOISE = 1.2
"""Of those, the narrowest is taken whose noise is within this factor of the lowest."""
_MOST_ROWS = 16
"""The batches on which the noise is measured."""
_PASSES_TO_CHECK_ROWS = 30
"""Usually that check takes two. It takes up to this many if rows affect each other."""

# Training counts its steps from 0, so it never draws the signs of these two.
_SIGNS_STEP, _OFFSET_STEP = -4, -5


class _Row(NamedTuple):
    """What one batch showed."""

    noise: list[list[float]]
    """For each γ, the root mean square of each tensor's estimate."""
    steps: list[float]
    """How far a normalized step moves each tensor, in units of lr."""
    examples: int


@rule_for.register
def _rule(estimator: Activation) -> Rule:
    return partial(_step_sizes, estimator)


def _step_sizes(estimator: Activation, run: Run) -> StepSizes:
    # First of all, so that a model which cannot be served is refused with the reason.
    _rows(run, [estimator.gamma], 1, 0.0)
    passes = int(min(run.passes, run.limit - _PASSES_TO_CHECK_ROWS)) - len(estimator.queries)
    means = (partial(_mean_loss, closure) for closure in run.closures)
    probe = Probe(replace(run, closures=means, passes=passes))
    scales = survey(probe, run.weight_size)
    longest_walk = SHORTEST_WALK * scales.reach if is_trained(probe, scales) else math.inf

    gammas = _TWO_SIDED_GAMMAS if estimator.two_sided else _ONE_SIDED_GAMMAS
    count = min(max(probe.passes_left // (len(gammas) * len(estimator.queries)), 1), _MOST_ROWS)
    # A fresh network is flat and gives every example the same loss; in training it does neither.
    rows = _rows(run, gammas, count, scales.reach)
    noises = table([row.noise for row in rows]).square().nanmean(0).sqrt()
    if not noises.amax(1).min() > 0:
        raise no_noise(scales.reach)
    # Narrow signs distort the loss least, but are noisy if it is rough or there is only one pass.
    typical = noises.where(noises > 0, torch.nan).log().nanmean(1).exp()
    chosen = int((typical <= _TOLERATED_NOISE * typical.min()).nonzero()[0])

    steps = max(run.steps, SHORTEST_RUN)
    lr = _learning_rate(run, steps, scales, rows, noises[chosen], longest_walk)
    return StepSizes(lr, gammas[chosen] / float(run.decay("gamma_decay", steps).mean()))


def _learning_rate(
    run: Run, steps: int, scales: LossScales, rows: list[_Row], noise: Tensor, longest_walk: float
) -> float:
    weights = run.agent.weights
    sizes = table([segment.shape.numel() for segment in weights.segments])
    is_matrix = table([len(segment.shape) > 1 for segment in weights.segments])
    ratios = table(lr_ratios(run.agent))[[segment.group for segment in weights.segments]]
    moves = table([row.steps for row in rows]).amax(0)

    # The layers' walks multiply. And with fewer examples than weights, most of a walk is noise.
    depth = max(float((moves * is_matrix).sum() / moves.max()), 2.0)
    examples = steps * run.agents * statistics.fmean(row.examples for row in rows)
    walk: float = (
        _REACHES_PER_WALK * scales.reach / depth / (1 + weights.size / examples) ** (1 / 6)
    )
    walk = min(walk, longest_walk)
    lr_shape = run.decay("lr_decay", steps)
    step = walk / float(lr_shape.square().mean().sqrt()) * math.sqrt(run.agents / steps)
    if run.agent.options.normalize:
        return step / (float((moves * ratios).max()) or 1.0)

    moves = noise * ratios
    matrices = moves[(is_matrix * moves) > 0]
    if len(matrices) and matrices.max() > _MOST_UNEVEN_NOISE * matrices.min():
        message = (
            f"The activation estimate is {matrices.max() / matrices.min():.0f} times as noisy in "
            "some layers as in others, so that with one lr for all, the quiet ones will hardly "
            "learn. Pass normalize=True, which gives each layer its own scale."
        )
        run.agent.defer_warning(Common(message))
    lr = _UNNORMALIZED_ALLOWANCE * step / (float(moves.max()) or 1.0)
    # To first order a step lowers the loss by lr·‖g‖². Much more than it has risen is unstable.
    rise = scales.curvature * scales.reach**2 / 2
    drop = float((sizes * moves * noise).sum() * lr_shape[0])
    return min(lr, _RISES_PER_STEP * rise / drop) if rise and drop else lr


def _mean_loss(closure: Callable[[], Any]) -> Tensor:
    return example_losses(closure(), "loss_fn returned").mean()


def _rows(run: Run, gammas: Sequence[float], count: int, offset: float) -> list[_Row]:
    """Collective. All agents' estimates on ``count`` batches, at random points ``offset`` away."""
    agent, source = run.agent, run.agent.source
    assert isinstance(source, ActivationPerturbation)

    def row(number: int) -> tuple[list[list[float]], list[float], int]:
        user_closure, examples = next(run.closures), 0

        def closure() -> Tensor:
            nonlocal examples
            losses = example_losses(user_closure(), "loss_fn returned")
            examples = len(losses)
            return losses

        point = [direction_key(agent.stream, _OFFSET_STEP, number)], [offset]
        noise = []
        for gamma in gammas:
            at = Probing(agent.stream, _SIGNS_STEP, number, gamma)
            # The first batch, at the weights themselves, also shows whether the rows keep order.
            measure = partial(source.measure, closure, at, is_checked=not offset)
            [(_, measurement)] = run.evaluate(measure, [point])
            noise.append(source.root_mean_squares(measurement))
        return noise, source.relative_steps(measurement), examples

    reports = agent.together("tune", lambda: [row(number) for number in range(count)])
    return [_Row(*each) for report in reports.values() for each in report]
