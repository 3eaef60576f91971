"""What a run of ``minimize`` shows: a line on the terminal, and curves in TensorBoard."""

import math
import os
import sys
import time
from pathlib import Path
from typing import Any

from torch_zodsgt._output import StatusLine, summary_writer_class
from torch_zodsgt._warnings import is_first_on_host

_SECONDS_ON_A_TERMINAL = 0.2
_SECONDS_IN_A_FILE = 10.0


class Display:
    """One process on each host prints. Every agent writes its own curves."""

    def __init__(self, prints: bool, folder: str | os.PathLike[str] | None, rank: int) -> None:
        self._prints = prints and is_first_on_host()
        self._shown_at = -math.inf
        self._line = StatusLine()
        self._folder = None if folder is None else Path(folder, f"agent_{rank}")
        self._writer_class = (
            None if folder is None else summary_writer_class("minimize(tensorboard=...)")
        )
        self._writer: Any = None

    def step(self, evaluations: int, budget: int | None, curves: dict[str, float]) -> None:
        if self._writer_class is not None:
            if self._writer is None:  # purge_step hides what a killed run logged after its save
                self._writer = self._writer_class(str(self._folder), purge_step=evaluations)
            for name, value in curves.items():
                if math.isfinite(value):
                    self._writer.add_scalar(f"minimize/{name}", value, evaluations)
        if not self._prints:
            return
        is_terminal = sys.stderr.isatty()
        pause = _SECONDS_ON_A_TERMINAL if is_terminal else _SECONDS_IN_A_FILE
        if time.monotonic() - self._shown_at >= pause:
            self._shown_at = time.monotonic()
            spent = f"{evaluations:,}" + (f" of {budget:,}" if budget else "")
            self._print(
                f"{spent} evaluations: best loss {curves['best_loss']:.6g}, "
                f"radius {curves['radius']:.2g}, {curves['members']} members",
                stays=not is_terminal,
            )

    def close(self, last_words: str) -> None:
        if self._writer is not None:
            self._writer.close()
        if self._prints:
            self._print(last_words, stays=True)

    def _print(self, line: str, *, stays: bool) -> None:
        self._line.show(line)
        if stays:
            self._line.end()
