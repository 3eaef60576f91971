"""Real worker processes over gloo, started once and reused, because importing torch is slow."""

import gc
import multiprocessing
import os
import pickle
import sys
import tempfile
import traceback
import warnings
from datetime import timedelta
from itertools import count
from multiprocessing.connection import wait
from pathlib import Path

import torch
import torch.distributed as dist

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"

DIED = "died"
"""The result of a worker that ended during a call."""

_CONTEXT = multiprocessing.get_context("forkserver")
# Besides saving time, this keeps a slow import from passing for a stalled agent.
_CONTEXT.set_forkserver_preload(
    [
        "matplotlib.backends.backend_agg",
        "matplotlib.figure",
        "pytest",
        "torch._dynamo",
        "torch.utils.tensorboard",
        "torch_zodsgt.lightning",
    ]
)


def _serve(connection, warning_filters):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
    while True:
        try:
            function, arguments, rank, size, store = pickle.loads(connection.recv_bytes())
        except EOFError:
            return
        dist.init_process_group(
            "gloo", f"file://{store}", timedelta(seconds=60), world_size=size, rank=rank
        )
        torch.manual_seed(0)
        try:
            with warnings.catch_warnings():
                for line in warning_filters:
                    warnings.filterwarnings(*line.split(":"))
                outcome = True, function(*arguments)
        except BaseException:
            outcome = False, traceback.format_exc()
        # Plain pickle copies tensors; multiprocessing's would share memory with a process that
        # the next test may kill.
        connection.send_bytes(pickle.dumps(outcome))
        connection.recv_bytes()  # until all have finished, nobody's connections may close
        if dist.is_initialized():
            # torch 2.6 frees a group while it holds the GIL, and deadlocks if a thread of gloo is
            # still releasing the last collective's tensors. So each group outlives the next call.
            _last_group = dist.group.WORLD
            dist.destroy_process_group()
        gc.collect(1)


class Pool:
    def __init__(self, warning_filters=("error",)):
        self._warning_filters = warning_filters
        self._workers = {}
        self._folder = tempfile.TemporaryDirectory()
        self._calls = count()

    def _connection(self, rank):
        if rank not in self._workers:
            ours, theirs = _CONTEXT.Pipe()
            process = _CONTEXT.Process(target=_serve, args=(theirs, self._warning_filters))
            process.start()
            theirs.close()
            self._workers[rank] = process, ours
        return self._workers[rank][1]

    def run(self, size, function, *arguments, may_die=(), timeout=120):
        """Call ``function(*arguments)`` on ``size`` ranks of a fresh group; return the results.

        Ranks in ``may_die`` give DIED if they end, or are still stuck when the others finish.
        """
        store = Path(self._folder.name) / str(next(self._calls))
        ranks = {self._connection(rank): rank for rank in range(size)}
        results = dict.fromkeys(range(size), DIED)
        waiting = set(ranks)
        try:
            for connection, rank in ranks.items():
                connection.send_bytes(pickle.dumps((function, arguments, rank, size, store)))
            while waiting:
                only_doomed = all(ranks[connection] in may_die for connection in waiting)
                ready = wait(waiting, 0.2 if only_doomed else timeout)
                if not ready and only_doomed:
                    break
                assert ready, f"ranks {sorted(ranks[each] for each in waiting)} hang"
                for connection in ready:
                    waiting.remove(connection)
                    results[ranks[connection]] = self._result(
                        connection, ranks[connection], may_die
                    )
        except BaseException:
            self.stop()
            raise
        for connection, rank in ranks.items():
            if results[rank] is DIED:
                self._end(rank)
            else:
                connection.send_bytes(b"")
        return list(results.values())

    @staticmethod
    def _result(connection, rank, may_die):
        try:
            succeeded, value = pickle.loads(connection.recv_bytes())
        except (EOFError, ConnectionError):
            assert rank in may_die, f"rank {rank} died"
            return DIED
        assert succeeded, f"rank {rank} raised:\n{value}"
        return value

    def _end(self, rank):
        process, connection = self._workers.pop(rank)
        process.kill()
        process.join()
        connection.close()

    def stop(self):
        for rank in list(self._workers):
            self._end(rank)

    def close(self):
        self.stop()
        self._folder.cleanup()
