"""Policies from rewards alone: a ring of 4 with its defaults, beside tuned ARS and CMA-ES."""

from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import numpy as np
import torch

from benchmarks.cache import Cache, ours, peer
from torch_zodsgt.estimators import Adaptive

from .episodes import TASKS, Task, Trial
from .ring import AGENTS, RING, Ring

CURVE_POINTS = 10
SHARING_INTERVAL = 10
OURS = "Ring of 4"
FILES = (
    *(f"benchmarks/black_boxes/{name}.py" for name in ("control", "environments", "episodes")),
    "examples/control_policy.py",
)

Settings = dict[str, Any]
Method = Callable[..., Iterator[np.ndarray]]
"""It yields its weights at the start and after every update."""


def ring(trial: Trial, gamma: float = Adaptive.gamma) -> Iterator[np.ndarray]:
    """What examples/control.py does on a ring, with the agents taking turns in one process."""
    agents = Ring(trial.start, gamma, trial.seed)
    while True:
        yield agents.x.mean(0)
        agents.tell(-trial.train(agents.ask(), agents.steps, AGENTS))
        if agents.steps < SHARING_INTERVAL or agents.steps % SHARING_INTERVAL == 0:
            trial.refresh_statistics()


def ars(trial: Trial, *, decay: bool = False, **settings: Any) -> Iterator[np.ndarray]:
    """sb3-contrib's update, on the same policy and episodes as the others."""
    from sb3_contrib import ARS
    from stable_baselines3.common.logger import Logger

    class SharedEpisodes(ARS):
        def evaluate_candidates(self, candidates: torch.Tensor, *_: object) -> torch.Tensor:
            return torch.tensor(trial.train(candidates.double().numpy(), self._n_updates)).float()

    model = SharedEpisodes("LinearPolicy", trial.environment, seed=trial.seed, **settings)
    model.set_logger(Logger(None, []))
    model.weights, model.n_params = torch.tensor(trial.start).float(), len(trial.start)
    model.policy.load_from_vector = lambda _: None  # its own policy is never run
    if decay:
        model.lr_schedule = lambda _: model.learning_rate * (1 - trial.steps / trial.task.budget)
    while True:
        yield model.weights.double().numpy()
        model._do_one_update(None, None)
        trial.refresh_statistics()


def cma_es(trial: Trial, sigma: float) -> Iterator[np.ndarray]:
    """pycma with its default population. It runs to the end of the budget, like the others."""
    import cma

    options = {"seed": trial.seed + 1, "verbose": -9}  # a seed of 0 would mean the clock
    strategy = cma.CMAEvolutionStrategy(trial.start, sigma, options)
    for generation in count():
        yield np.array(strategy.mean)
        candidates = strategy.ask()
        strategy.tell(candidates, (-trial.train(np.array(candidates), generation)).tolist())
        trial.refresh_statistics()


# From hyperparams/ars.yml of the RL Baselines3 Zoo, for earlier versions of these environments.
_ZOO: dict[str, Settings] = {
    "CartPole-v1": {"n_delta": 2},
    "Pendulum-v1": {"n_delta": 4, "n_top": 1, "learning_rate": 0.018, "delta_std": 0.1},
    "Swimmer-v5": {"n_delta": 1, "n_top": 1, "learning_rate": 0.02, "delta_std": 0.01},
    "Hopper-v5": {"n_delta": 8, "n_top": 4, "learning_rate": 0.01, "delta_std": 0.025},
}
_DECAYING = {"n_delta": 4, "learning_rate": 0.1, "delta_std": 0.1, "decay": True}


def peers(task: Task) -> dict[str, tuple[Method, str, list[Settings]]]:
    """Each peer's method, its package and the three settings that it may try."""
    return {
        "ARS": (ars, "sb3-contrib", [{}, _ZOO[task.name], _DECAYING]),
        "CMA-ES": (cma_es, "cma", [{"sigma": 0.05}, {"sigma": 0.2}, {"sigma": 0.8}]),
    }


def train(task: Task, method: Method, settings: Settings, seed: int) -> list[float]:
    """The score at the start, and at the first update beyond each tenth of the budget."""
    trial = Trial(task, seed)
    updates = method(trial, **settings)
    weights, scores = next(updates), []
    for point in range(CURVE_POINTS + 1):
        while trial.steps < task.budget * point / CURVE_POINTS:
            weights = next(updates)
        episodes = task.final_episodes if point == CURVE_POINTS else task.curve_episodes
        scores.append(trial.score(weights, episodes))
    return scores


def curves(
    cache: Cache, code: str, task: Task, method: Method, settings: Settings, seeds: int
) -> list[list[float]]:
    words = [task.name, task.budget, *(f"{key}={value}" for key, value in settings.items())]
    name = "_".join(map(str, words))
    return [
        cache.get(code, f"{name}_{seed}", lambda seed=seed: train(task, method, settings, seed))
        for seed in range(seeds)
    ]


def best_of_three(cache: Cache, task: Task, label: str) -> tuple[Settings, list[list[float]]]:
    """A peer's best setting and its curves. It is chosen on reported seeds, which favours it."""
    method, package, candidates = peers(task)[label]
    code = peer(package, *FILES)

    def merit(settings: Settings) -> tuple[float, float]:
        """The final return; where that ties, as at CartPole's ceiling, the mean of the curve."""
        runs = curves(cache, code, task, method, settings, task.choosing_seeds)
        return fmean(run[-1] for run in runs), float(np.mean(runs))

    best = max(candidates, key=merit)
    return best, curves(cache, code, task, method, best, task.seeds)


def report(cache: Cache, figure: Path) -> Iterator[str]:
    yield "| Environment | Method | Mean return | Median | Lowest | Setting |"
    yield "|---" * 6 + "|"
    results = {}
    for name, task in TASKS.items():
        own = curves(cache, ours(*FILES, RING), task, ring, {}, task.seeds)
        results[name] = {OURS: ({}, own)}
        results[name] |= {label: best_of_three(cache, task, label) for label in peers(task)}
        for label, (settings, runs) in results[name].items():
            ends = [run[-1] for run in runs]
            mean = f"{fmean(ends):.0f} ± {stdev(ends) / len(ends) ** 0.5:.0f}"
            words = ", ".join(f"`{key}={value}`" for key, value in settings.items()) or "defaults"
            spread = f"{np.median(ends):.0f} | {min(ends):.0f}"
            yield f"| `{name}` | {label} | {mean} | {spread} | {words} |"
    _draw(results, figure)


def _draw(results: dict[str, dict[str, tuple[Settings, list[list[float]]]]], file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.2 * len(results), 3.4), layout="constrained")
    for axes, (name, methods) in zip(
        figure.subplots(1, len(results)), results.items(), strict=True
    ):
        steps = np.linspace(0, TASKS[name].budget / 1000, CURVE_POINTS + 1)
        for label, (_, runs) in methods.items():
            mean, error = np.mean(runs, 0), np.std(runs, 0, ddof=1) / len(runs) ** 0.5
            axes.plot(steps, mean, label=label)
            axes.fill_between(steps, mean - error, mean + error, alpha=0.2)
        axes.set(title=name, xlabel="thousands of environment steps")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("return on fresh episodes")
    figure.axes[0].legend()
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=80)
