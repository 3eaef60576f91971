"""Vectors as long as the weights: a gradient estimate, or the offset of a query from x."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from . import kernel


class Basis(Protocol):
    """Turns keys into directions Φ. The usual one gives a random sign to each weight."""

    def __call__(
        self,
        out: Tensor,
        base: Tensor,
        keys: Sequence[int],
        amounts: Sequence[float],
        start: int,
        /,
        *,
        scale: float,
        backup: Tensor | None,
    ) -> None:
        """Set ``out`` to scale·base + Σ_k amounts[k]·Φ(keys[k]), from the coordinate ``start`` on.

        ``out`` may be ``base``. If there is a ``backup``, it receives the old ``base``.
        """


FLAT_SIGNS: Basis = kernel.add_directions


class DirectionSum(NamedTuple):
    """Σ_k amounts[k]·Φ(keys[k]), from the coordinate ``start`` on. It is never stored in full."""

    keys: Sequence[int] = ()
    amounts: Sequence[float] = ()
    basis: Basis = FLAT_SIGNS
    start: int = 0

    def add(
        self,
        out: Tensor,
        base: Tensor,
        times: float = 1.0,
        scale: float = 1.0,
        backup: Tensor | None = None,
    ) -> None:
        """Set ``out`` to scale·base + times·self. ``backup`` receives the old ``base``."""
        amounts = self.amounts if times == 1.0 else [times * amount for amount in self.amounts]
        self.basis(out, base, self.keys, amounts, self.start, scale=scale, backup=backup)

    def within(self, span: slice) -> "DirectionSum":
        """The stretch ``span`` of the whole vector."""
        if span.start == self.start:
            return self
        return DirectionSum(self.keys, self.amounts, self.basis, span.start)

    def times(self, factor: float) -> "DirectionSum":
        amounts = [factor * amount for amount in self.amounts]
        return DirectionSum(self.keys, amounts, self.basis, self.start)

    def plus(self, other: "DirectionSum") -> "DirectionSum":
        """The sum of two vectors of one basis, which a single pass over the weights can add."""
        if not (self.keys and other.keys):
            return self if self.keys else other
        assert self.basis is other.basis
        assert self.start == other.start
        keys, amounts = [*self.keys, *other.keys], [*self.amounts, *other.amounts]
        return DirectionSum(keys, amounts, self.basis, self.start)


class DenseVector(NamedTuple):
    """A vector whose entries are stored, on the weights' device and in their working dtype."""

    values: Tensor

    def add(
        self, out: Tensor, base: Tensor, times: float = 1.0, *, backup: Tensor | None = None
    ) -> None:
        """Set ``out`` to base + times·self. ``backup`` receives the old ``base``."""
        if backup is not None:
            backup.copy_(base)
        torch.add(base, self.values, alpha=times, out=out)

    def within(self, span: slice) -> "DenseVector":
        """The stretch ``span`` of the whole vector."""
        return DenseVector(self.values[span])


Vector = DirectionSum | DenseVector
