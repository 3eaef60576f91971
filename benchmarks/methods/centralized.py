"""Projected descent on one shared point. v is a random unit vector, and δ the query radius.

Flaxman, Kalai and McMahan, "Online convex optimization in the bandit setting: gradient descent
without a gradient": g = (d/δ)·f(x + δv)·v, then projection on a ball that is shrunk by δ.

Agarwal, Dekel and Xiao, "Optimal Algorithms for Online Convex Optimization with Multi-Point Bandit
Feedback": g = (d/2δ)·(f(x + δv) − f(x − δv))·v with two points, or a forward difference on each
axis with d + 1.
"""

import itertools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .problem import RADIUS
from .run import Run


def flaxman(run: Run) -> Iterator[Tensor]:
    def estimate(x: Tensor, radius: Tensor) -> Tensor:
        direction = run.unit_vectors(1)
        return run.dimension / radius * run.central_value(x + radius * direction) * direction

    return _projected_descent(run, estimate)


def agarwal_two_point(run: Run) -> Iterator[Tensor]:
    def estimate(x: Tensor, radius: Tensor) -> Tensor:
        direction = run.unit_vectors(1)
        rise = run.central_value(x + radius * direction) - run.central_value(x - radius * direction)
        return run.dimension / (2 * radius) * rise * direction

    return _projected_descent(run, estimate)


def agarwal_d_plus_one_point(run: Run) -> Iterator[Tensor]:
    def estimate(x: Tensor, radius: Tensor) -> Tensor:
        ahead = [run.central_value(x + radius * axis) for axis in torch.eye(run.dimension)]
        return (torch.cat(ahead, dim=-1) - run.central_value(x)) / radius

    return _projected_descent(run, estimate)


def _projected_descent(run: Run, estimate: Callable[[Tensor, Tensor], Tensor]) -> Iterator[Tensor]:
    x = run.start(1)
    for step in itertools.count():
        radius = run.sizes.radius_at(step).clamp(max=RADIUS)
        # Projecting on a ball that is smaller by the radius keeps every query in the domain.
        x = x - run.sizes.lr_at(step) * estimate(x, radius)
        room = RADIUS - radius
        length = x.norm(dim=-1, keepdim=True)
        x = torch.where(length > room, x * room / length, x)
        yield x
