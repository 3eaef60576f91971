"""The kernel method of Bubeck, Eldan and Lee on an interval, with its density held on a grid.

Its source is "Kernel-based Methods for Bandit Convex Optimization".
"""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from .problem import RADIUS
from .run import Run

GRID_POINTS = 128


def kernel_segments(grid: Tensor, mean: Tensor, epsilon: Tensor) -> tuple[Tensor, Tensor]:
    """The ends of the segment over which the kernel spreads each grid point.

    It reaches from the point to the mean. For a point within ε of the mean, it reaches ε from the
    mean towards the interval's middle, which bounds the density.
    """
    inward = torch.where(mean > 0, mean - epsilon, mean + epsilon)
    far_end = torch.where((grid - mean).abs() >= epsilon, grid, inward)
    return torch.minimum(far_end, mean), torch.maximum(far_end, mean)


def bubeck_kernel(run: Run) -> Iterator[Tensor]:
    """Exponential weights p; play x ~ Kp; charge y with f(x)·K(x, y)/Kp(x). Yields p's mean."""
    if run.dimension != 1:
        raise ValueError(f"This kernel is for one dimension, not {run.dimension}.")
    grid = torch.linspace(-RADIUS, RADIUS, GRID_POINTS)
    log_weights = torch.zeros_like(run.start(1) + grid)
    p = log_weights.softmax(-1)
    mean = run.start(1)
    for step in itertools.count():
        low, high = kernel_segments(grid, mean, run.sizes.radius_at(step).clamp(max=RADIUS))
        which, where = torch.rand(2, run.instances, 1, 1, generator=run.generator)
        cumulative = p.cumsum(-1)
        source = (cumulative < which * cumulative[..., -1:]).sum(-1, keepdim=True)
        x = torch.lerp(low.gather(-1, source), high.gather(-1, source), where)

        kernel = ((low <= x) & (x <= high)) / (high - low)
        density = (p * kernel).sum(-1, keepdim=True)
        log_weights -= run.sizes.lr_at(step) * run.central_value(x) / density * kernel
        p = log_weights.softmax(-1)
        mean = (p * grid).sum(-1, keepdim=True)
        yield mean
