"""The one record of what an agent carries from step to step, beside its weights and its wire.

A record is never changed. A step that succeeds replaces it, so a step that fails has nothing to
undo. A state dict holds its plain form, and so does the welcome that a newcomer gets.
"""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch

from torch_zodsgt.estimators.bad_losses import LossHistory
from torch_zodsgt.estimators.source import RUNNING_SQUARES, Measurement, State, as_tensors

KEY = "agent"
"""Its key in the ``state`` of a state dict. It is no parameter's, so torch does not cast it."""


class Pending(NamedTuple):
    """The micro-batches that have been measured for the next step."""

    measurement: Measurement
    batches: int
    examples: int


def added(pending: Pending | None, measurement: Measurement, examples: int = 0) -> Pending:
    """The sum of the micro-batches; or their mean, if each comes with its number of examples."""
    if pending is None:
        return Pending(measurement, 1, examples)
    total = pending.examples + examples
    shares = (pending.examples / total, examples / total) if examples else (1.0, 1.0)
    blended = pending.measurement.blended(shares[0], measurement, shares[1])
    return Pending(blended, pending.batches + 1, total)


class Record(NamedTuple):
    """An agent's state.

    Attributes:
        step: The number of steps taken.
        stream: The key from which this agent's directions follow.
        stream_needs_salt: Whether the first step is to mix the starting weights into the stream.
        state: The estimator's.
        losses: What the agent has seen of its losses.
        once_trained: The indices of parameters that have been frozen since, and so differ between
            agents.
        pending: What has been measured for the next step.
        asked: If ``ask`` has handed out the next step's points, their γ and their number.
    """

    step: int
    stream: int
    stream_needs_salt: bool
    state: State
    losses: LossHistory = LossHistory()
    once_trained: frozenset[int] = frozenset()
    pending: Pending | None = None
    asked: tuple[float, int] | None = None

    def continuing(self, other: "Record") -> "Record":
        """This agent's record, if it goes on where another agent stands and with its weights."""
        state = other.state._replace(own=self.state.own)
        # Until this agent has seen a loss, the other's tell it which size would be wild.
        losses = self.losses._replace(largest=self.losses.largest or other.losses.largest)
        return other._replace(
            stream=self.stream, state=state, losses=losses, pending=None, asked=None
        )

    def plain(self) -> dict[str, Any]:
        """A copy in tensors and plain values, which load with ``weights_only=True``."""
        pending = None
        if self.pending is not None:
            (*sums, notes), batches, examples = self.pending
            pending = [*sums, batches, examples, dict(notes)]
        return {
            "step": self.step,
            "stream": self.stream,
            "stream_needs_salt": self.stream_needs_salt,
            "estimator_state": copy.deepcopy(as_tensors(self.state.own)),
            "common_state": _copies(self.state.common),
            "mixed_state": _copies(self.state.mixed),
            "bad_losses": self.losses.bad,
            "loss_history": list(self.losses[1:]),
            "once_trained": sorted(self.once_trained),
            "pending": pending,
            "asked": self.asked,
        }

    @classmethod
    def from_plain(
        cls, saved: Mapping[str, Any], initial: Mapping[str, float], device: torch.device
    ) -> "Record":
        """The reverse of ``plain``. ``initial`` has the estimator's numbers that are not saved."""
        pending = None
        if saved["pending"] is not None:
            losses, *sums, batches, examples, notes = saved["pending"]
            gradient, statistics = (None if each is None else each.to(device) for each in sums)
            pending = Pending(Measurement(losses, gradient, statistics, notes), batches, examples)
        own = {**initial, **copy.deepcopy(as_tensors(saved["estimator_state"]))}
        return cls(
            saved["step"],
            saved["stream"],
            saved["stream_needs_salt"],
            State(own, _copies(saved["common_state"]), _copies(saved["mixed_state"])),
            LossHistory(saved["bad_losses"], *saved["loss_history"]),
            frozenset(saved["once_trained"]),
            pending,
            saved["asked"],
        )


def _copies(tensors: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    return {name: each.to("cpu", copy=True) for name, each in tensors.items()}


def migrated(saved: Mapping[str, Any]) -> dict[str, Any]:
    """A saved state of any format in today's, such that it goes on as it would have."""
    if "mixed_state" in saved:
        return dict(saved)
    new_in_2: dict[str, Any] = {
        **dict.fromkeys(("normalize", "maximize", "shared_directions", "stream_needs_salt"), False),
        "pending": None,
        "running_squares": None,
        "pinned_rows": {},
    }
    saved = new_in_2 | dict(saved)
    squares, pending = saved["running_squares"], saved["pending"]
    return {
        **saved,
        "common_state": {},
        "mixed_state": {} if squares is None else {RUNNING_SQUARES: squares},
        "loss_history": [],
        "pending": pending and [*pending, {}],
        "asked": None,
    }
