"""The 24 noiseless BBOB functions: evaluations to reach each target, beside pycma with restarts."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from benchmarks.cache import Cache, ours, peer
from torch_zodsgt.black_box.stopping import History
from torch_zodsgt.estimators.adaptive import strategy

from .ring import AGENTS, RING, Ring

FUNCTIONS = range(1, 25)
TARGETS = [10.0**exponent for exponent in range(1, -9, -1)]
"""Distances from the least value."""
BUDGETS = {10: 50_000, 40: 40_000}
INSTANCES = {10: range(1, 6), 40: range(1, 2)}
RADIUS = 2.0
"""COCO's advice for a first radius: the optimum lies between −5 and 5, and runs start at zero."""


class Finished(Exception):
    """The last target is reached, or the budget is spent."""


class Problem:
    """A function that notes at which evaluation each target was first reached."""

    def __init__(self, function: int, dimension: int, instance: int) -> None:
        import cocoex

        self._function = cocoex.BareProblem("bbob", function, dimension, instance)
        self._least = self._function.best_value()
        self.dimension, self.seed = dimension, 1000 * function + instance
        self.evaluations, self.hits = 0, []

    def __call__(self, x: np.ndarray) -> float:
        value = float(self._function(x))
        self.evaluations += 1
        while value - self._least <= TARGETS[len(self.hits)]:
            self.hits.append(self.evaluations)
            if len(self.hits) == len(TARGETS):
                raise Finished
        if self.evaluations >= BUDGETS[self.dimension]:
            raise Finished
        return value


def cma_with_restarts(problem: Problem) -> None:
    """IPOP-CMA-ES: each restart has twice the population."""
    import cma

    options = {"seed": problem.seed, "verbose": -9}
    cma.fmin2(problem, np.zeros(problem.dimension), RADIUS, options, restarts=20)


def one_agent(problem: Problem) -> None:
    ring(problem, size=1)


def ring(problem: Problem, size: int = AGENTS) -> None:
    """``minimize(shared_directions=False)``, with the agents taking turns.

    It spends a third of the time of the real call. A test checks that both try the same points.
    """
    start = np.zeros(problem.dimension)
    agents, history = Ring(start, RADIUS, problem.seed, size), History()
    for _ in range(size):
        best = problem(start)
    while True:
        losses = np.array([problem(x) for x in agents.ask()])
        agents.tell(losses)
        best = min(best, losses.min())
        radii = RADIUS * np.max([strategy.radii(each.shape) for each in agents.searches], axis=0)
        if history.verdict(losses, radii, best):
            agents.restart(start, 2 * agents.members)
            history = History()


def hits(cache: Cache, code: str, solver: Callable[[Problem], None], dimension: int) -> np.ndarray:
    """Evaluations by function, instance and target; infinite where the target was not reached."""

    def run(function: int, instance: int) -> list[int]:
        problem = Problem(function, dimension, instance)
        with suppress(Finished):
            solver(problem)
        return problem.hits

    table = np.full((len(FUNCTIONS), len(INSTANCES[dimension]), len(TARGETS)), np.inf)
    for row, function in zip(table, FUNCTIONS, strict=True):
        for cells, instance in zip(row, INSTANCES[dimension], strict=True):
            name = f"{solver.__name__}_{dimension}_{BUDGETS[dimension]}_f{function}_{instance}"
            reached = cache.get(code, name, lambda call=(function, instance): run(*call))
            cells[: len(reached)] = reached
    return table


def report(cache: Cache, figure: Path) -> Iterator[str]:
    study = "benchmarks/black_boxes/bbob.py"
    code = ours(study, RING)
    results = {
        dimension: {
            "cma": hits(cache, peer("cma", study), cma_with_restarts, dimension),
            "One agent": hits(cache, code, one_agent, dimension),
        }
        for dimension in BUDGETS
    }
    results[10]["Ring of 4"] = hits(cache, code, ring, 10)
    yield (
        "| d | Method | One agent's evaluations ÷ `cma`'s | Quartiles | Targets reached | "
        "Functions solved | Functions that miss the goal |"
    )
    yield "|---" * 7 + "|"
    for dimension, methods in results.items():
        theirs = np.median(methods["cma"], axis=1)
        for label, table in methods.items():
            medians = np.median(table, axis=1)
            either = np.isfinite(medians) | np.isfinite(theirs)
            with np.errstate(invalid="ignore"):  # a target that only one reaches gives 0 or inf
                ratios = medians / theirs / (AGENTS if label == "Ring of 4" else 1)
            low, middle, high = np.quantile(ratios[either], [0.25, 0.5, 0.75], method="nearest")
            allowed = 0.5 if label == "Ring of 4" else 1.15
            behind = [
                f"f{function} ({np.median(row[counts]):.2f})"
                for function, row, counts in zip(FUNCTIONS, ratios, either, strict=True)
                if counts.any() and np.median(row[counts]) > allowed
            ]
            yield (
                f"| {dimension} | {label} | {middle:.2f} | {low:.2f} to {high:.2f} | "
                f"{np.isfinite(table).mean():.1%} | {np.isfinite(medians[:, -1]).sum()} | "
                f"{', '.join(behind)} |"
            )
    _draw(results, figure)


def _draw(results: dict[int, dict[str, np.ndarray]], file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for axes, (dimension, methods) in zip(figure.subplots(1, 2), results.items(), strict=True):
        for label, table in methods.items():
            agents = AGENTS if label == "Ring of 4" else 1
            spent = np.geomspace(10, BUDGETS[dimension] / agents, 200)
            axes.semilogx(spent, (table.reshape(-1, 1) <= agents * spent).mean(0), label=label)
        axes.set(title=f"d = {dimension}", xlabel="evaluations on each agent", ylim=(0, 1))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("share of the targets reached")
    figure.axes[0].legend()
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=80)
