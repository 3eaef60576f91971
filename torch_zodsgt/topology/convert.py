"""Convert any accepted form of W into a validated topology."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, TypeAlias

import networkx as nx
from torch import Tensor

from ._builders import default_topology
from ._doubly_stochastic import checked_matrix
from ._files import read_file
from ._matrix_input import entries_of, is_list, warn
from ._metropolis import Graph, has_weights, metropolis_from_adjacency, metropolis_from_graph
from .connectivity import require_mixing
from .core import Topology


class _Array(Protocol):
    """A NumPy array, or anything that converts to one."""

    def __array__(self) -> Any: ...


class _SparseArray(Protocol):
    """A SciPy sparse matrix."""

    def tocoo(self) -> Any: ...


_Path: TypeAlias = str | os.PathLike[str]
_Matrix: TypeAlias = Tensor | _Array | _SparseArray | Sequence[Any]
MixingMatrix: TypeAlias = Topology | Graph | _Path | _Matrix | None


def as_topology(W: MixingMatrix, size: int) -> Topology:
    """Check W for a network of `size` agents. None gives the default for that size."""
    if W is None:
        return default_topology(size)
    if isinstance(W, Topology):
        topology = W
    elif isinstance(W, str | os.PathLike):
        topology = load(W)
    else:
        topology = require_mixing(_convert(W))
    if topology.size != size:
        raise ValueError(
            f"W is {topology.size}×{topology.size}, but the number of agents is {size}. W needs "
            f"a row and a column for each agent: start {topology.size} of them, or build W for "
            f"{size}, as in topology.ring({size})."
        )
    return topology


def from_graph(graph: Graph | _Matrix | _Path) -> Topology:
    """Give Metropolis weights to `graph`: a networkx graph, a 0/1 matrix, or a file of either.

    Nodes become ranks in sorted order, with "host2" before "host10". Loops, parallel edges and
    the edges' attributes are ignored.

    Raises:
        ValueError: If the graph is not connected, or has a link that works only one way.
        TypeError: If `graph` is none of these. A file can also raise the errors of `load`.

    >>> from_graph([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    Topology(graph, size=3, max_degree=2, symmetric=True)
    """
    if isinstance(graph, str | os.PathLike):
        with _errors_from(os.fspath(graph)):
            return from_graph(read_file(graph, links_only=True))
    if isinstance(graph, nx.Graph):
        return require_mixing(metropolis_from_graph(graph))
    return require_mixing(metropolis_from_adjacency(entries_of(graph)))


def load(path: _Path) -> Topology:
    """Read W, a schedule or a graph from the file at `path`, in any supported format.

    A graph gets Metropolis weights. Rounded weights are rebalanced, with a warning. No code from
    the file is run. The page "W in a file" lists the formats.

    These files are ambiguous:

    - Edge weights without loops could be lengths. Call `from_graph`, or save a matrix.
    - Unquoted decimal commas in a comma-separated file. Use semicolons or decimal points.
    - Rows numbered out of order over unlabelled columns. Label the columns too.
    - A non-symmetric W from pandas' default `to_json()`. Use `orient="split"`.
    - A MAT-file with a 3-D array, whose rounds could be on any axis. Save it as `.npy`.
    - Several sheets of numbers. Save one alone.
    - Non-ASCII node names in a legacy code page. Save as UTF-8.
    - A control character, even in a label. Remove it from the line that the error names.
    - A fraction that a spreadsheet turned into a date. Type `=1/3`.

    Raises:
        ValueError: If the file is damaged, too large or ambiguous, or is not a valid W.
        OSError: If it cannot be opened.
        ImportError: If its format needs the extra `files`.
    """
    with _errors_from(os.fspath(path)):
        topology = require_mixing(_convert(read_file(path, links_only=False)))
    topology._name = repr(os.path.basename(path))
    return topology


def _convert(W: Any) -> Topology:
    """Check all but connectivity and ρ < 1, which a schedule needs only over its whole period."""
    if isinstance(W, Topology):
        return W
    if isinstance(W, str | os.PathLike):
        with _errors_from(os.fspath(W)):
            return _convert(read_file(W, links_only=False))
    if isinstance(W, nx.Graph):
        if has_weights(W):
            warn(
                "The graph's edge weights are ignored in favour of Metropolis weights. Pass a "
                "matrix to use your own, or topology.from_graph(graph) to silence this warning."
            )
        return metropolis_from_graph(W)
    if _dimensions(W) == 3:
        return _schedule(W)
    return checked_matrix(entries_of(W))


def _dimensions(W: Any, depth: int = 0) -> int:
    if isinstance(W, Topology | nx.Graph | str | os.PathLike):
        # Deeper down, a string is a bad weight rather than a path.
        return 2 if depth == 1 else 0
    if is_list(W):
        return 1 + (_dimensions(W[0], depth + 1) if len(W) and depth < 3 else 0)
    dimensions = int(getattr(W, "ndim", 0))
    return min(dimensions, 2) if depth == 1 else dimensions


def _schedule(matrices: Any) -> Topology:
    parts: list[Topology] = []
    for index, matrix in enumerate(matrices):
        with _errors_from(f"Matrix {index} of the schedule"):
            parts.append(_convert(matrix))
            if parts[-1].size != parts[0].size:
                raise ValueError(
                    f"It is for {parts[-1].size} agents, but matrix 0 is for {parts[0].size}. "
                    "Each must include every agent, even those that are idle in its round."
                )
    if not parts:
        raise ValueError("The schedule is empty: it needs at least one matrix.")
    return Topology(
        size=parts[0].size,
        rounds=[edges for part in parts for edges in part._rounds],
        diagonals=[diagonal for part in parts for diagonal in part._diagonals],
        name="schedule",
        labels=parts[0]._labels if len({part._labels for part in parts}) == 1 else (),
    )


@contextmanager
def _errors_from(source: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from error.__cause__
