"""A network policy learns in a Gymnasium vector environment, with other weights in each copy.

pip install ".[control]"
python examples/vector_policy.py
python examples/vector_policy.py --env Pendulum-v1 --copies 128 --gamma 5 --steps 100
torchrun --nproc-per-node 2 examples/vector_policy.py
"""

import argparse
import os
from collections.abc import Callable, Sequence
from functools import partial

import gymnasium as gym
import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn
from tqdm import trange

from torch_zodsgt import ZeroOrderGTOptimizer, tune
from torch_zodsgt.estimators import Population

FIRST_TEST_SEED = 2**31  # training draws its seeds below this


def build_policy(envs: gym.vector.VectorEnv, width: int = 64) -> nn.Module:
    inputs, actions = envs.single_observation_space.shape[0], envs.single_action_space
    outputs = int(actions.n) if isinstance(actions, gym.spaces.Discrete) else actions.shape[0]
    layers = nn.Linear(inputs, width), nn.Linear(width, width), nn.Linear(width, outputs)
    return nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])


def actions_from(outputs: Tensor, space: gym.Space) -> np.ndarray:
    if isinstance(space, gym.spaces.Discrete):
        return outputs.argmax(1).numpy()
    return space.low + (space.high - space.low) * outputs.sigmoid().numpy()


@torch.no_grad()
def returns(
    policy: Callable[[Tensor], Tensor], envs: gym.vector.VectorEnv, seeds: Sequence[int]
) -> np.ndarray:
    """The return of one episode in each copy. Equal seeds give both passes the same starts."""
    observations, _ = envs.reset(seed=list(seeds))
    totals, is_running = np.zeros(envs.num_envs), np.ones(envs.num_envs, dtype=bool)
    while is_running.any():
        # Finished copies stay in the batch, because a row's place says whose weights it gets.
        outputs = policy(torch.as_tensor(observations, dtype=torch.float32))
        actions = actions_from(outputs, envs.single_action_space)
        observations, rewards, terminated, truncated, _ = envs.step(actions)
        totals += rewards * is_running
        is_running &= ~(terminated | truncated)
    return totals


def train(name: str, copies: int, steps: int, seed: int, gamma: float | None = None) -> float:
    """The mean return of the agents' mean policy, from starts that training has not seen."""
    rank = dist.get_rank() if dist.is_initialized() else 0
    envs = gym.make_vec(name, copies, vectorization_mode="sync")
    torch.manual_seed(seed)  # the same starting weights on all ranks
    policy = build_policy(envs)
    episodes = np.random.default_rng([seed, rank]).integers(FIRST_TEST_SEED, size=(steps, copies))
    play = partial(returns, policy, envs)

    estimator = Population(members=copies)
    optimizer = ZeroOrderGTOptimizer(
        policy, estimator=estimator, gamma=gamma, maximize=True, wire="seeds"
    )
    tune(optimizer, play, episodes.tolist(), steps)
    for step in (progress := trange(steps, disable=None if rank == 0 else True)):
        mean = optimizer.step(partial(play, episodes[step].tolist()))
        progress.set_postfix_str(f"the members' return {mean:.0f}")

    with optimizer.averaged():
        return float(play(range(FIRST_TEST_SEED, FIRST_TEST_SEED + copies)).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--env", default="CartPole-v1", help="one whose observations are vectors")
    parser.add_argument("--copies", type=int, default=32, help="of the environment, on each rank")
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--gamma", type=float, help="the radius, as a share of the weights' size")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    if "RANK" in os.environ:  # Set by torchrun. Plain python trains one agent.
        dist.init_process_group("gloo")
    score = train(options.env, options.copies, options.steps, options.seed, options.gamma)
    if not dist.is_initialized() or dist.get_rank() == 0:
        print(f"mean return: {score:.1f}")
    if dist.is_initialized():
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
