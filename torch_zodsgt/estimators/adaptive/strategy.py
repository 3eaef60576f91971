"""CMA-ES as pure functions of an explicit state, in a form that agents can average.

A member is tried at x + γ·z·A, where z is standard normal and AᵀA is the covariance. Each step
multiplies A by a matrix near the identity, as the matrix adaptation strategy does. A holds the
radius too. Nothing is decomposed or inverted and BLAS is not used, because agents on unlike
processors must compute the same points. W can also average such factors.

Members come in mirrored pairs, and the pairs are at right angles to each other, which saves
evaluations. There is no gradient tracking: with steps this long it gains nothing on small rings,
and keeps long ones from converging.
"""

import math
from typing import NamedTuple

import numpy as np

from ._arithmetic import Array, growth, normal, orthogonalized, product
from ._rates import Rates, rates_for, usual_members

LARGEST_FULL_SHAPE = 300
"""With more parameters A is diagonal, since a full one costs their number squared."""
FEWEST_MEMBERS = 4
_SWEEP = (0, 0, 0, *(sign * power for power in range(1, 21) for sign in (1, -1)))
"""While all losses are equal, the radius is tried at 2 to each of these powers times itself.

Nothing then tells whether the points lie too close to differ, or too far to be feasible. The first
steps keep the radius, since ties that come by chance would otherwise widen it again and again.
"""
SWEEP_STEPS = len(_SWEEP)
_OLDEST_SHARES = 32


class Search(NamedTuple):
    """What the strategy has learnt. Agents with their own directions multiply all of it by W.

    A path is a decaying sum of the steps, measured in z. One that is longer than chance would make
    it shows that the steps agree. Mixing shortens it, by an amount that depends on W and on which
    agents have failed, so ``shares`` and ``older`` are mixed beside it to keep that account.
    """

    shape: Array
    """A, or its diagonal."""
    paths: Array
    """Two rows: the path that adapts the radius, and the one that adapts the shape."""
    shares: Array
    """By age and agent: how much of that step the paths hold, in standard deviations."""
    older: Array
    """The variance that each path has from steps that are too old for ``shares``."""


class Sample(NamedTuple):
    """The members of one step. Those of the second half mirror those of the first."""

    members: int
    normals: Array
    """z for the first half."""
    shape: Array
    """The A with which they were drawn."""
    directions: Array
    """z·A for the first half."""
    path_length: float
    """That of the radius's path, as a multiple of what chance gives."""

    def offsets(self) -> Array:
        """Every member's distance from x, in units of γ."""
        return np.concatenate([self.directions, -self.directions])[: self.members]


def default_members(size: int, agents: int) -> int:
    """Whole pairs, and the usual number in all if ``agents`` agents each draw their own."""
    return max(FEWEST_MEMBERS, 2 * ((usual_members(size) + agents) // (2 * agents)))


def start(size: int, agents: int) -> Search:
    shape = np.eye(size) if size <= LARGEST_FULL_SHAPE else np.ones(size)
    shares = np.zeros((min(2 * agents, _OLDEST_SHARES), agents))
    return Search(shape, np.zeros((2, size)), shares, np.zeros(2))


def radii(shape: Array) -> Array:
    """Each parameter's standard deviation, in units of γ."""
    return shape if shape.ndim == 1 else np.sqrt((shape * shape).sum(0))


def sample(
    search: Search,
    members: int,
    ties: int,
    stream: int,
    step: int,
    limits: tuple[Array, Array] | None = None,
) -> Sample:
    """Draw a step's members.

    Args:
        search: The state.
        members: How many to draw.
        ties: The number of steps in a row whose losses were all equal.
        stream: The key of the random numbers, with ``step``.
        step: The number of the step.
        limits: The least and the greatest radius of each parameter, in units of γ.
    """
    size, rates = len(search.shape), _rates(search, members)
    # The radius follows its path here and not in `update`, because by now the path has been mixed.
    path = _standardized_paths(search, rates)[0]
    length = math.sqrt((path * path).sum()) / rates.chance_length
    if ties:
        shape = search.shape * math.ldexp(1.0, _SWEEP[ties % SWEEP_STEPS])
    else:
        shape = search.shape * growth(rates.radius * (length - 1) if length else 0.0)
    if limits is not None:
        present = np.maximum(radii(shape), 1e-150)
        shape *= np.minimum(np.maximum(present, limits[0]), limits[1]) / present

    normals = normal(stream, step, (members + 1) // 2, size)
    if shape.ndim == 1:  # in so many dimensions they are nearly at right angles anyway
        return Sample(members, normals, shape, normals * shape, length)
    normals = orthogonalized(normals)
    return Sample(members, normals, shape, product(normals, shape), length)


def failures_last(losses: Array) -> Array:
    """The losses with infinity for each that is not finite, so that those rank last."""
    return np.where(np.isfinite(losses), losses, np.inf)


def is_tie(losses: Array) -> bool:
    """Whether the losses put the members in no order."""
    finite = np.isfinite(losses)
    return bool((losses == losses[0]).all() or not finite.any())


def update(search: Search, drawn: Sample, losses: Array, agent: int) -> tuple[Array, Search]:
    """The move of x in units of γ, and the state. Both are this agent's, before mixing."""
    size, rates = len(search.shape), _rates(search, drawn.members)
    if is_tie(losses):
        return np.zeros(size), _with_step(search, np.zeros((2, size)), 0.0, agent, rates)

    weights, pairs = _weights(losses, rates), len(drawn.normals)
    first, second = weights[:, :pairs], np.zeros((2, pairs))
    second[:, : drawn.members - pairs] = weights[:, pairs:]
    net = first[0] - second[0]
    if not net.any():  # x is a centre of symmetry, such as a saddle, and either side will do
        net = first[0]
    step = product(net[None], drawn.normals)[0]

    # While the radius is far too small all steps agree, which says nothing about the shape.
    is_growing = drawn.path_length * drawn.path_length > 2 + 4 / (size + 1)
    steps = np.array([step, 0 * step if is_growing else step])
    path = _standardized_paths(search, rates)[1]
    search = _with_step(search, steps, math.sqrt((net * net).sum()), agent, rates)
    search = _reshaped(search, drawn, first + second, path, rates)
    return product(net[None], drawn.directions)[0], search


def _rates(search: Search, members: int) -> Rates:
    return rates_for(len(search.shape), members, search.shares.shape[1])


def _weights(losses: Array, rates: Rates) -> Array:
    """Each member's two weights. Equal losses share theirs, and those not finite rank last."""
    losses = failures_last(losses)
    ordered = np.sort(losses)
    first, end = ordered.searchsorted(losses, "left"), ordered.searchsorted(losses, "right")
    sums = np.concatenate([np.zeros((2, 1)), rates.by_rank.cumsum(1)], axis=1)
    return np.asarray((sums[:, end] - sums[:, first]) / (end - first))


def _variances_by_age(search: Search, rates: Rates) -> Array:
    """For each path, what the steps of each age would add to its variance under chance."""
    decay = np.ones((2, len(search.shares)))
    decay[:, 1:] = (rates.memory * rates.memory)[:, None]
    return np.asarray(decay.cumprod(1) * (search.shares * search.shares).sum(1))


def _standardized_paths(search: Search, rates: Rates) -> Array:
    """The paths, at a scale at which chance would make their entries standard normal."""
    variances = _variances_by_age(search, rates).sum(1) + search.older
    return np.asarray(search.paths / np.sqrt(np.maximum(variances, 1e-200))[:, None])


def _with_step(search: Search, steps: Array, deviation: float, agent: int, rates: Rates) -> Search:
    shares = np.zeros_like(search.shares)
    shares[0, agent], shares[1:] = deviation, search.shares[:-1]
    older = (search.older + _variances_by_age(search, rates)[:, -1]) * rates.memory * rates.memory
    return Search(search.shape, search.paths * rates.memory[:, None] + steps, shares, older)


def _reshaped(search: Search, drawn: Sample, weights: Array, path: Array, rates: Rates) -> Search:
    """Stretch the shape along the path and the better members, and shrink it along the worse.

    Equation 47 of the tutorial turns AᵀA into Aᵀ(I + Z)A, where Z is a weighted sum of products
    zᵀz less its mean under chance. So A is multiplied by I + Z/2.
    """
    size, squares = len(path), drawn.normals * drawn.normals
    # The worse members count as if of one length (equation 46), or one long z would flatten A.
    better, worse = weights[0], weights[1] * size / np.maximum(squares.sum(1), 1e-300)
    # A path that has stayed straight for long must not stretch the shape at one stroke.
    path = path / math.sqrt(max(1.0, rates.correlations.path * (path * path).sum()))

    on = rates.diagonal
    change = product((on.better * better - on.worse * worse)[None], squares)[0]
    change += on.path * path * path - (on.better - on.worse + on.path * path.any())
    stretch = growth(change / 2)
    if drawn.shape.ndim == 1:
        shape, shape_path = drawn.shape * stretch, search.paths[1]
    else:
        off = rates.correlations
        vectors = np.concatenate([drawn.normals, path[None]])
        amounts = np.append(off.better * better - off.worse * worse, off.path) / 2
        half_z = product(vectors.T * amounts, vectors)
        diagonal = half_z.diagonal()
        images = np.concatenate([drawn.directions, product(path[None], drawn.shape)])
        shape = (stretch - diagonal)[:, None] * drawn.shape + product(vectors.T * amounts, images)
        shape_path = search.paths[1] * (1 + diagonal) - (half_z * search.paths[1]).sum(1)
    # The shape's path is divided by the same matrix, to first order, so it keeps its place in x.
    return search._replace(shape=shape, paths=np.array([search.paths[0], shape_path / stretch]))
