"""The two distributed methods of Tang, Zhang and Li.

Their source is "Distributed Zero-Order Algorithms for Nonconvex Multi-Agent Optimization".
"""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_zodsgt._algorithm.recursion import Rate, advance

from .run import Run


def tang_two_point(run: Run) -> Iterator[Tensor]:
    """x ← W(x − α·g), with g from a central difference along a random direction."""
    x = run.start(run.agents)
    for step in itertools.count():
        direction = run.unit_vectors(run.agents)
        g = run.dimension * _slope(run, x, direction, step) * direction
        x, _ = advance(x, None, run.sizes.lr * g, Rate(run.sizes.lr_factor(step)), run.mix)
        run.send_to_neighbours(vectors=1)
        yield x


def tang_2d_point(run: Run) -> Iterator[Tensor]:
    """s ← W(s + g − previous g), then x ← W(x − α·s), with a central difference on each axis."""
    x = run.start(run.agents)
    u = torch.zeros_like(x)
    for step in itertools.count():
        g = torch.cat([_slope(run, x, axis, step) for axis in torch.eye(run.dimension)], dim=-1)
        # s is the package's y after mixing, which is the new u + g. So x moves in a second round.
        _, u = advance(x, u, g, Rate(0.0), run.mix)
        x, _ = advance(x, None, run.sizes.lr * (u + g), Rate(run.sizes.lr_factor(step)), run.mix)
        run.send_to_neighbours(vectors=2)
        yield x


def _slope(run: Run, x: Tensor, direction: Tensor, step: int) -> Tensor:
    radius = run.sizes.radius_at(step)
    return (run.values(x + radius * direction) - run.values(x - radius * direction)) / (2 * radius)
