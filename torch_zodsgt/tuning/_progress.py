"""One line on the terminal, which counts the passes of ``tune`` and then gives its result."""

import logging
import time

from torch_zodsgt._output import StatusLine

from ._run import StepSizes

_SECONDS_BETWEEN_UPDATES = 0.1


class Progress:
    """Writes to standard error if ``is_shown``. The result also goes to ``logging``, as INFO."""

    def __init__(self, most_passes: int, is_shown: bool) -> None:
        self._most_passes, self._is_shown = most_passes, is_shown
        self._passes, self._line = 0, StatusLine()
        self._started = self._next_update = time.monotonic()

    def count_pass(self) -> None:
        self._passes += 1
        if self._is_shown and (now := time.monotonic()) >= self._next_update:
            self._next_update = now + _SECONDS_BETWEEN_UPDATES
            spent = f"pass {self._passes} of about {self._most_passes}"
            self._line.show(f"tune: {spent}, {now - self._started:.0f} s")

    def finish(self, sizes: StepSizes | None) -> None:
        """``None`` is for a failure, whose traceback should start on a line of its own."""
        if sizes is not None:
            seconds = time.monotonic() - self._started
            result = f"tune: lr={sizes.lr:.3g}, gamma={sizes.gamma:.3g}"
            result += f" ({self._passes} passes, {seconds:.0f} s)"
            logging.getLogger("torch_zodsgt.tuning").info(result)
            if self._is_shown:
                self._line.show(result)
        self._line.end()
