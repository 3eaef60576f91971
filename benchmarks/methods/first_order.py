"""Gradient tracking with real gradients: DSGT, GSGT, Robust Push-Pull and GNSD.

The tracker is y ← Wy + g − previous g. GSGT is as the paper cites it. The others come from:

- DSGT: "A Distributed Stochastic Gradient Tracking Method".
- Robust Push-Pull: Pu, "A Robust Gradient Tracking Method for Distributed Optimization over
  Directed Networks".
- GNSD: Lu, Zhang, Sun and Hong, "GNSD: a Gradient-Tracking Based Nonconvex Stochastic Algorithm for
  Decentralized Optimization". The update agrees with GNSD.m in the GitHub repository
  alangzz9/Federated-Learning-REU.
"""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_zodsgt._algorithm.recursion import Rate, advance

from .run import Run

PUSH_PULL_COUPLING = 0.5


def dsgt(run: Run) -> Iterator[Tensor]:
    """x ← W(x − α·y): the package's recursion as it is."""
    x = run.start(run.agents)
    u = torch.zeros_like(x)
    for step in itertools.count():
        # The recursion is linear in g, so each candidate's lr can be a factor on g.
        g = run.sizes.lr * run.gradients(x)
        x, u = advance(x, u, g, Rate(run.sizes.lr_factor(step)), run.mix)
        run.send_to_neighbours(vectors=2)
        yield x


def gnsd(run: Run) -> Iterator[Tensor]:
    """x ← Wx − α·y: the same tracker, but the step is taken after mixing."""
    x = run.start(run.agents)
    u = torch.zeros_like(x)
    for step in itertools.count():
        g = run.gradients(x)
        y = u + g
        mixed, u = advance(x, u, g, Rate(0.0), run.mix)
        x = mixed - run.sizes.lr_at(step) * y
        run.send_to_neighbours(vectors=2)
        yield x


def gsgt(run: Run) -> Iterator[Tensor]:
    """At each tick a random agent wakes and calls agent j, or itself, with probability W[i, j]."""
    probabilities = run.graph.matrix
    x = run.start(run.agents)
    g = run.gradients(x)
    y = g.clone()
    for tick in itertools.count():
        caller = int(torch.randint(run.agents, (), generator=run.generator))
        called = int(torch.multinomial(probabilities[caller], 1, generator=run.generator))
        awake = sorted({caller, called})
        if caller != called:
            run.send(2 * 2 * run.dimension)
        # An agent on its own takes a double step, so that every tick moves the mean alike.
        lr = run.sizes.lr_at(2 * tick // run.agents) * 2 / len(awake)
        moved = x[..., awake, :].mean(-2, keepdim=True) - lr * y[..., awake, :]
        fresh = run.gradients(moved, awake)
        y[..., awake, :] = y[..., awake, :].mean(-2, keepdim=True) + fresh - g[..., awake, :]
        g[..., awake, :] = fresh
        x = x.index_copy(-2, torch.tensor(awake), moved)
        yield x


def robust_push_pull(
    run: Run, pull: Tensor | None = None, push: Tensor | None = None, link_noise: float = 0.0
) -> Iterator[Tensor]:
    """Tracks the sum s of past gradients and steps along its change.

    Noise on the links then enters a step once, instead of staying in the tracker for good. `pull`
    is row-stochastic and `push` column-stochastic; both are W unless given.
    """
    x = run.start(run.agents)
    s = torch.zeros_like(x)
    pull = run.graph.matrix.to(x.dtype) if pull is None else pull
    push = run.graph.matrix.to(x.dtype) if push is None else push
    links = sum(int(matrix.clone().fill_diagonal_(0).count_nonzero()) for matrix in (pull, push))

    def mix(matrix: Tensor, values: Tensor) -> Tensor:
        heard = matrix @ values + link_noise * run.randn(run.agents, run.dimension)
        return values.lerp(heard, PUSH_PULL_COUPLING)

    for step in itertools.count():
        next_s = mix(push, s) + run.gradients(x)
        x, s = mix(pull, x) - run.sizes.lr_at(step) * (next_s - s), next_s
        run.send(links * run.dimension)
        yield x
