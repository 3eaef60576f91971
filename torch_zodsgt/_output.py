"""The two places where a run shows how it goes: a line on the terminal, and TensorBoard."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


class StatusLine:
    """A line on the standard error stream, in which each text replaces the one before."""

    def __init__(self) -> None:
        self._width = 0

    def show(self, text: str) -> None:
        start = "\r" if self._width else ""
        print(f"{start}{text.ljust(self._width)}", end="", file=sys.stderr, flush=True)
        self._width = len(text)

    def end(self) -> None:
        """Let the present text stay, if there is one."""
        if self._width:
            print(file=sys.stderr, flush=True)
        self._width = 0


def summary_writer_class(needed_by: str) -> "type[SummaryWriter]":
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError as error:
        raise ImportError(
            f'{needed_by} needs the extra "tensorboard": in a clone of torch_zodsgt, run '
            'pip install ".[tensorboard]".'
        ) from error
    return SummaryWriter
