"""The optimizer's metrics in TensorBoard."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from torch_zodsgt import _validation
from torch_zodsgt._output import summary_writer_class
from torch_zodsgt.optimizer import ZeroOrderGTOptimizer
from torch_zodsgt.optimizer.handle import AgentHandle

from .drawing import draw_graph
from .metrics import Metrics

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_Monitor = TypeVar("_Monitor", bound="TensorBoardMonitor")

_RUN_NAME = "monitor_run"
"""A key of the first parameter group, where checkpoints keep it as they keep ``initial_lr``."""


class TensorBoardMonitor:
    """Writes the optimizer's metrics every ``interval`` steps, from a hook on ``step``.

    Build one on every rank, with the same interval: a report is collective. Each agent writes its
    loss, α, γ, step time and bytes sent. The lowest one adds the network's mean loss and consensus
    error, and a drawing of the graph. With ``maximize=True`` the loss is also written as a reward.

    A run that resumes from a checkpoint continues its curves, in place of whatever was written
    after that checkpoint.

    Args:
        optimizer: The optimizer to watch.
        writer: This rank's own ``SummaryWriter``, or a folder in which each rank gets a subfolder.
            ``None`` is ``runs/<date and time>`` of the run's first start.
        interval: The steps between reports. Losses, times and bytes are means over those steps.
        evaluate: Called on every rank at each report, with autograd off, while the model holds the
            network's mean. It returns a number or a dict of numbers, such as a validation score,
            or ``None`` on a rank that has nothing to add. The ranks' mean is written under
            ``mean_model/``. The modules' modes and state, and the random generators, are put back.

    Raises:
        ImportError: TensorBoard is not installed.
    """

    def __init__(
        self,
        optimizer: ZeroOrderGTOptimizer,
        writer: "SummaryWriter | str | os.PathLike[str] | None" = None,
        *,
        interval: int = 50,
        evaluate: Callable[[], Any] | None = None,
    ) -> None:
        if not isinstance(optimizer, ZeroOrderGTOptimizer):
            raise TypeError(
                f"The monitor watches a ZeroOrderGTOptimizer, not a {type(optimizer).__name__}."
            )
        if not (evaluate is None or callable(evaluate)):
            raise TypeError(
                "evaluate must be a function without arguments that runs the model, not a "
                f"{type(evaluate).__name__}."
            )
        self._agent = AgentHandle(optimizer)
        self._interval = _validation.integer("interval", interval, at_least=1)
        self._metrics, self._evaluate = Metrics(self._agent), evaluate
        self._owns_writer = writer is None or isinstance(writer, str | os.PathLike)
        self._writer: Any = None if self._owns_writer else writer
        self._folder = Path(writer) if isinstance(writer, str | os.PathLike) else None
        if self._owns_writer:
            self._writer_class = summary_writer_class("TensorBoardMonitor")
        if self._folder is not None:
            self._folder.mkdir(parents=True, exist_ok=True)  # a bad path fails before training
        self._first_step = self._latest_step = -1
        self._has_reported = False
        self._hook = optimizer.register_step_post_hook(self._after_step)

    def _after_step(self, *_: object) -> None:
        agent, step = self._agent, self._agent.optimizer.steps
        if self._latest_step != step - 1:  # the start, or a checkpoint has been loaded
            self._metrics, self._first_step, self._has_reported = Metrics(agent), step, False
        self._latest_step = step
        self._metrics.note_step()
        if step % self._interval:
            return
        agents, network = self._metrics.report()
        if self._evaluate is not None:
            network |= self._metrics.of_mean_model(self._evaluate)
        if self._owns_writer:
            folder = self._folder or Path("runs") / self._run_name()
            if not self._has_reported:
                self._open(folder)
        metrics = agents[agent.index]
        if agent.index == min(agents):
            metrics |= network
            if not self._has_reported:
                draw_graph(self._writer, agent, step)
        self._has_reported = True
        for tag, value in metrics.items():
            self._writer.add_scalar(tag, value, step)
        self._writer.flush()

    def _run_name(self) -> str:
        """Collective. The earliest clock names the run for all, and for an agent that joins it."""
        group = self._agent.optimizer.param_groups[0]
        name = group.get(_RUN_NAME) or time.strftime("%Y-%m-%d_%H-%M-%S")
        group[_RUN_NAME] = min(self._agent.gather("monitor", name).values())
        return str(group[_RUN_NAME])

    def _open(self, folder: Path) -> None:
        if self._writer is not None:
            self._writer.close()
        # TensorBoard then hides what an interrupted run wrote from this step on.
        path = str(folder / f"agent_{self._agent.rank}")
        self._writer = self._writer_class(path, purge_step=self._first_step)

    def close(self) -> None:
        """Stop watching, on every rank. A writer that was passed in stays open."""
        self._hook.remove()
        if self._owns_writer and self._writer is not None:
            self._writer.close()

    def __enter__(self: _Monitor) -> _Monitor:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
