"""The fit of examples/epidemic.py from ten random starts, on the three sites' pooled loss.

Three processes that share directions take the same steps as one on their mean loss, which a test
checks. So every method here runs in one process.
"""

from collections.abc import Callable, Iterator
from itertools import repeat

import numpy as np
import torch

from benchmarks.cache import Cache, ours, peer
from examples import epidemic
from torch_zodsgt import Bounds, ZeroOrderGTOptimizer, minimize, tune

STARTS = range(10)
DATA = np.array([epidemic.measurements(site) for site in range(len(epidemic.SITES))])


class Fit:
    """The loss, and its least value within the budget."""

    low, high, evaluations = epidemic.LOW, epidemic.HIGH, 3000

    def __init__(self) -> None:
        self.best, self._calls = np.inf, 0

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The parameters at these shares of their ranges, each on its own scale."""
        linear = self.low + (self.high - self.low) * shares
        return np.where(epidemic.LOG, self.low * (self.high / self.low) ** shares, linear)

    def __call__(self, parameters: np.ndarray) -> float:
        loss = epidemic.misfit(epidemic.simulate(parameters), DATA)
        self._calls += 1
        if self._calls <= self.evaluations:
            self.best = min(self.best, loss)
        return loss


def with_minimize(fit: Fit, start: np.ndarray, seed: int) -> None:
    bounds = list(zip(fit.low, fit.high, strict=True))
    options = {"evaluations": fit.evaluations, "seed": seed, "progress": False}
    minimize(fit, fit.at(start), bounds, log=epidemic.LOG, **options)


def with_cma(fit: Fit, start: np.ndarray, seed: int) -> None:
    """On the unit cube, with the same log scales and the radius that pycma advises."""
    import cma

    options = {"bounds": [0, 1], "maxfevals": fit.evaluations, "seed": seed + 1, "verbose": -9}
    cma.fmin2(lambda shares: fit(fit.at(shares)), start, 0.25, options, restarts=9)


def with_two_point(fit: Fit, start: np.ndarray, seed: int) -> None:
    """With ``Bounds`` and ``tune``, whose evaluations count."""
    bounds, steps = Bounds(fit.low, fit.high, epidemic.LOG), int(0.93 * fit.evaluations / 2)
    x = torch.nn.Parameter(bounds.right_inverse(torch.from_numpy(fit.at(start))))
    optimizer = ZeroOrderGTOptimizer([x], estimator="two_point", normalize=True, seed=seed)

    def loss(_: None = None) -> float:
        return fit(bounds(x).detach().numpy())

    tune(optimizer, loss, repeat(None), steps)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    for _ in range(steps):
        optimizer.step(loss)
        schedule.step()


def losses(cache: Cache, code: str, method: Callable[..., None]) -> np.ndarray:
    def run(seed: int) -> float:
        fit = Fit()
        method(fit, np.random.default_rng(seed).uniform(size=len(fit.low)), seed)
        return fit.best

    name = f"fit_{method.__name__}"
    return np.array([cache.get(code, f"{name}_{s}", lambda s=s: run(s)) for s in STARTS])


def report(cache: Cache, _figure: object) -> Iterator[str]:
    files = "benchmarks/black_boxes/fit.py", "examples/epidemic.py"
    methods = {
        "`cma`": (peer("cma", *files), with_cma),
        "`minimize`": (ours(*files), with_minimize),
        "`two_point` with `tune`": (ours(*files), with_two_point),
    }
    yield "| Method | Least loss | Median | Greatest | Starts within 5% of `cma` |"
    yield "|---" * 5 + "|"
    found = {label: losses(cache, *method) for label, method in methods.items()}
    for label, each in found.items():
        cells = " | ".join(f"{value:.5f}" for value in np.quantile(each, [0, 0.5, 1]))
        yield f"| {label} | {cells} | {(each <= 1.05 * found['`cma`']).sum()} |"
