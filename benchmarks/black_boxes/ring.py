"""Agents with their own directions, taking turns in one process.

They run the estimator's strategy, and one matrix product stands for the exchange. A test compares
them with real processes.
"""

import numpy as np

from torch_zodsgt import topology
from torch_zodsgt._algorithm.directions import agent_stream
from torch_zodsgt.estimators.adaptive import strategy

AGENTS = 4
RING = "benchmarks/black_boxes/ring.py"


class Ring:
    def __init__(self, x0: np.ndarray, gamma: float, seed: int, agents: int = AGENTS) -> None:
        self._mixing = topology.ring(agents).matrix.numpy()
        self._streams = [agent_stream(seed, agent) for agent in range(agents)]
        self.gamma, self.steps = gamma, 0
        self.restart(x0, strategy.default_members(len(x0), agents))

    def restart(self, x0: np.ndarray, members: int) -> None:
        agents = len(self._streams)
        self.x, self.members, self._ties = np.tile(x0, (agents, 1)), members, [0] * agents
        self.searches = [strategy.start(len(x0), agents)] * agents

    def ask(self) -> np.ndarray:
        """The points of all agents, one agent after another."""
        self._samples = [
            strategy.sample(search, self.members, ties, stream, self.steps)
            for search, ties, stream in zip(self.searches, self._ties, self._streams, strict=True)
        ]
        offsets = np.array([each.offsets() for each in self._samples])
        return np.concatenate(self.x[:, None] + self.gamma * offsets)

    def tell(self, losses: np.ndarray) -> None:
        searches = []
        for agent, own in enumerate(np.reshape(losses, (-1, self.members))):
            move, search = strategy.update(self.searches[agent], self._samples[agent], own, agent)
            self.x[agent] += self.gamma * move
            self._ties[agent] = self._ties[agent] + 1 if strategy.is_tie(own) else 0
            searches.append(search)
        self.x = self._mixing @ self.x
        mixed = [np.tensordot(self._mixing, part, 1) for part in zip(*searches, strict=True)]
        self.searches = [strategy.Search(*parts) for parts in zip(*mixed, strict=True)]
        self.steps += 1
