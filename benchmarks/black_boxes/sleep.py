"""The time to a target on a slow function, in four real processes, of which one may be killed."""

import multiprocessing
import os
import signal
import tempfile
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from statistics import median

import numpy as np
import torch
import torch.distributed as dist

from benchmarks.cache import Cache, ours, peer
from torch_zodsgt import minimize

from .ring import AGENTS

SIZE = 10
SECONDS_ASLEEP = 0.02
TARGET = 1e-3
KILLED_AT = 250
"""The call at which one of the processes gets SIGKILL."""
SEEDS = range(3)

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload([__name__, "torch._dynamo"])
_ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]
_calls = 0


def slow_ellipsoid(x: np.ndarray, dies: bool = False) -> float:
    if dies:
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(SECONDS_ASLEEP)
    return float(np.logspace(0, 4, SIZE) @ (_ROTATION @ (x - 1)) ** 2)


def _agent(rank: int, folder: str, seed: int, kill: bool) -> None:
    def function(x: np.ndarray) -> float:
        global _calls
        _calls += 1
        return slow_ellipsoid(x, kill and rank == 0 and _calls == KILLED_AT)

    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    warnings.simplefilter("ignore", RuntimeWarning)  # of the lost neighbour
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=AGENTS, rank=rank)
    began = time.monotonic()
    options = {"shared_directions": False, "on_peer_loss": "continue", "progress": False}
    result = minimize(function, np.zeros(SIZE), target=TARGET, seed=seed, **options)
    if rank == AGENTS - 1 and result.fun <= TARGET:
        Path(folder, "result").write_text(f"{time.monotonic() - began} {result.nfev}")


def with_minimize(seed: int, kill: bool) -> list[float]:
    """The seconds, and the evaluations that ran one after another."""
    with tempfile.TemporaryDirectory() as folder:
        processes = [
            _CONTEXT.Process(target=_agent, args=(rank, folder, seed, kill))
            for rank in range(AGENTS)
        ]
        for process in processes:
            process.start()
        for process in processes:
            process.join()
        if kill and processes[0].exitcode != -signal.SIGKILL:
            raise RuntimeError("The run ended before the kill.")
        return list(map(float, Path(folder, "result").read_text().split()))


def with_cma(seed: int, kill: bool) -> list[float]:
    """A kill breaks the pool. The central process then repeats the step with a pool of three."""
    import cma

    # Twelve members keep both four and three workers busy.
    options = {"seed": seed + 1, "verbose": -9, "popsize": 12}
    strategy, workers, rounds = cma.CMAEvolutionStrategy(np.zeros(SIZE), 1, options), AGENTS, 0
    pool = ProcessPoolExecutor(workers, _CONTEXT)
    list(pool.map(time.sleep, [0.5] * workers))  # starting the processes is not timed
    began, losses = time.monotonic(), [np.inf]
    while min(losses) > TARGET:
        points = strategy.ask()
        dies = [kill and workers == AGENTS and rounds >= KILLED_AT] + [False] * (len(points) - 1)
        try:
            losses = list(pool.map(slow_ellipsoid, points, dies))
        except BrokenProcessPool:
            workers -= 1
            pool = ProcessPoolExecutor(workers, _CONTEXT)
            losses = list(pool.map(slow_ellipsoid, points))
        strategy.tell(points, losses)
        rounds += len(points) // workers
    seconds = time.monotonic() - began
    pool.shutdown()
    return [seconds, rounds]


def report(cache: Cache, _figure: object) -> Iterator[str]:
    code = ours("benchmarks/black_boxes/sleep.py")
    methods = {"`minimize`": with_minimize, "`cma` with a pool": with_cma}
    yield "| Processes | Method | Seconds | Each seed | Evaluations in a row |"
    yield "|---" * 5 + "|"
    for kill in (False, True):
        # Times compare only within one run, so a seed's two runs are made and kept together.
        runs = [
            cache.get(
                code,
                f"sleep_{peer('cma')}_{seed}{'_killed' * kill}",
                lambda call=(seed, kill): {k: method(*call) for k, method in methods.items()},
            )
            for seed in SEEDS
        ]
        for label in methods:
            seconds, rounds = zip(*(run[label] for run in runs), strict=True)
            each = ", ".join(f"{value:.1f}" for value in seconds)
            yield (
                f"| {'One is killed' if kill else 'All live'} | {label} | {median(seconds):.1f} | "
                f"{each} | {median(rounds):,.0f} |"
            )
