"""The control tasks, and the episodes and the budget that all methods share."""

from typing import NamedTuple

import numpy as np
import torch
from torch.nn.utils import parameters_to_vector

from examples.control_policy import Policy, episode_seed, make_environment

from . import environments


class Task(NamedTuple):
    """An environment with its policy class and its budget, in environment steps."""

    name: str
    copies: type[environments.Copies]
    budget: int
    seeds: int
    choosing_seeds: int
    """A peer's setting is chosen on this many of the seeds."""
    curve_episodes: int
    final_episodes: int
    hidden: int = 0
    alive_bonus: float = 0.0


TASKS = {
    task.name: task
    for task in [
        Task("CartPole-v1", environments.CartPole, 100_000, 8, 8, 20, 100),
        # The RL Baselines3 Zoo also gives ARS 16 hidden units here.
        Task("Pendulum-v1", environments.Pendulum, 1_000_000, 16, 8, 50, 200, hidden=16),
        Task("Swimmer-v5", environments.Swimmer, 300_000, 8, 2, 1, 5),
        Task("Hopper-v5", environments.Hopper, 500_000, 8, 2, 1, 10, alive_bonus=1.0),
    ]
}


class Trial:
    """One method's run on one task. It plays the example's policy, and counts the steps."""

    def __init__(self, task: Task, seed: int) -> None:
        self.task, self.seed, self.steps = task, seed, 0
        self.environment = make_environment(task.name)
        self._copies = task.copies(self.environment)
        torch.manual_seed(seed)
        self.policy = Policy(self.environment, task.hidden)
        self.start = parameters_to_vector(self.policy.parameters()).detach().double().numpy()

    def train(self, points: np.ndarray, update: int, agents: int = 1) -> np.ndarray:
        """The objective of one episode for each row. The agents have equal shares of the rows.

        One agent's episodes in one update start alike.
        """
        starts = [episode_seed(self.seed, agent, update) for agent in range(agents)]
        seeds = np.repeat(starts, len(points) // agents).tolist()
        returns, lengths, observations = self.play(points, seeds)
        self.policy.count += len(observations)
        self.policy.sums += torch.tensor(np.array([observations, observations**2]).sum(1))
        self.steps += len(observations)
        return returns - self.task.alive_bonus * lengths

    def refresh_statistics(self) -> None:
        self.policy.standardize(*self.policy.statistics())

    def score(self, weights: np.ndarray, episodes: int) -> float:
        """The mean return on episodes that training never sees."""
        seeds = [1000 * self.seed + episode for episode in range(episodes)]
        return float(self.play(np.tile(weights, (episodes, 1)), seeds)[0].mean())

    def play(self, points: np.ndarray, seeds: list[int]) -> tuple[np.ndarray, ...]:
        """Each row's return and number of steps, and all the observations that they acted on."""
        mean, std = self.policy.mean.numpy(), self.policy.std.numpy()
        shapes = [parameter.shape for parameter in self.policy.parameters()]
        parts = np.split(points, np.cumsum([shape.numel() for shape in shapes])[:-1], axis=1)
        layers = [p.reshape(len(points), s[0], -1) for p, s in zip(parts, shapes, strict=True)]
        returns, lengths = np.zeros((2, len(points)))
        running, seen = np.arange(len(points)), []
        self._copies.reset(seeds)
        for _ in range(self.environment.spec.max_episode_steps):
            seen.append(self._copies.observe())
            features = ((seen[-1] - mean) / std)[..., None]
            if self.task.hidden:
                features = np.tanh(layers[0] @ features + layers[1])
            rewards, goes_on = self._copies.step((layers[-1] @ features)[..., 0])
            returns[running] += rewards
            lengths[running] += 1
            if goes_on is not None and not goes_on.all():
                if not goes_on.any():
                    break
                self._copies.keep(goes_on)
                running, layers = running[goes_on], [layer[goes_on] for layer in layers]
        return returns, lengths, np.concatenate(seen, dtype=np.float64)
