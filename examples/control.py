"""Train a policy on a Gymnasium environment from its rewards alone, with no server.

pip install ".[control]"
torchrun --standalone --nproc_per_node=4 examples/control.py CartPole-v1
"""

import argparse
import ast
import contextlib
import os
import sys
from pathlib import Path
from statistics import fmean
from typing import Any

import gymnasium as gym
import torch
import torch.distributed as dist
from control_policy import Episode, Policy, episode_seed, make_environment, set_attribute
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from torch_zodsgt import (
    TensorBoardMonitor,
    ZeroOrderGTOptimizer,
    load_checkpoint,
    save_checkpoint,
    topology,
)

INTERVAL = 10
"""Steps between reports, checkpoints and exchanges of the observations' statistics."""


def take_step(
    policy: Policy,
    optimizer: ZeroOrderGTOptimizer,
    environment: gym.Env,
    seed: int,
    alive_bonus: float,
) -> float:
    """One step of the optimizer, and the mean return of its episodes."""
    episodes: list[Episode] = []

    def objective() -> float:
        # With one seed for all queries, their returns differ only because their weights do.
        episodes.append(policy.play(environment, seed))
        return episodes[-1].objective(alive_bonus)

    optimizer.step(objective)
    # Not in the closure: the optimizer puts buffers back between a step's queries.
    for episode in episodes:
        policy.observe(episode)
    return fmean(episode.total_reward for episode in episodes)


def share_statistics(policy: Policy, optimizer: ZeroOrderGTOptimizer) -> None:
    """Collective. Standardize observations by what all agents have seen."""
    with optimizer.averaged():  # this averages float buffers too
        mean, std = policy.statistics()
    policy.standardize(mean, std)


def dealt(options: list[tuple[str, list[Any]]], rank: int) -> dict[str, Any]:
    """This rank's value of each option."""
    return {name: values[rank % len(values)] for name, values in options}


def main(options: argparse.Namespace, rank: int, agents: int) -> float:
    """Train, and return the mean policy's score in this agent's environment."""
    environment = make_environment(options.environment, **dealt(options.option, rank))
    for path, value in dealt(options.set, rank).items():
        set_attribute(environment, path, value)
    torch.manual_seed(options.seed)  # the same starting weights on every agent
    policy = Policy(environment, options.hidden)
    is_adaptive = options.estimator == "adaptive"
    # Agents with the same environment divide the work. Others must all try the same policies.
    differ = any(len(values) > 1 for _, values in [*options.option, *options.set])
    optimizer = ZeroOrderGTOptimizer(
        policy,
        topology.ring(agents),
        options.lr,
        options.gamma,
        estimator=options.estimator,
        maximize=True,
        normalize=not is_adaptive,
        shared_directions=is_adaptive and differ,
        seed=options.seed,
        on_peer_loss="continue",
    )
    (group,) = optimizer.param_groups
    lr, gamma = group["lr"], group["gamma"]
    checkpoint = options.output / "policy.pt"
    with contextlib.suppress(FileNotFoundError):
        load_checkpoint(checkpoint, policy, optimizer)
    is_quiet = int(os.getenv("LOCAL_RANK", rank)) != 0
    if optimizer.steps and not is_quiet:
        print(f"resuming from step {optimizer.steps} of {checkpoint}")

    with (
        environment,
        # purge_step hides what an interrupted run logged after its last checkpoint.
        SummaryWriter(options.output / f"agent_{rank}", purge_step=optimizer.steps + 1) as writer,
        TensorBoardMonitor(optimizer, writer, interval=INTERVAL),
        tqdm(initial=optimizer.steps, total=options.steps, disable=is_quiet) as progress,
    ):
        while optimizer.steps < options.steps:
            # Set here and not by a scheduler, so that a resumed run follows its own command line.
            lr_now = lr if is_adaptive else lr * (1 - optimizer.steps / options.steps)
            optimizer.param_groups[0].update(lr=lr_now, gamma=gamma)
            seed = episode_seed(options.seed, rank, optimizer.steps)
            perturbed = take_step(policy, optimizer, environment, seed, options.alive_bonus)
            step = optimizer.steps
            writer.add_scalar("return/perturbed", perturbed, step)
            if step < INTERVAL or step % INTERVAL == 0:  # at first the statistics change quickly
                share_statistics(policy, optimizer)
            if step % INTERVAL == 0 or step == options.steps:
                save_checkpoint(checkpoint, policy, optimizer)
                with optimizer.averaged():
                    latest = policy.play(environment, seed=step).total_reward
                writer.add_scalar("return/mean_policy", latest, step)
                progress.set_postfix_str(f"return {latest:.1f}", refresh=False)
            progress.update()

        progress.close()
        with optimizer.averaged():
            score = policy.score(environment, range(options.episodes))
    print(f"rank {rank}: mean return {score:.1f} over {options.episodes} fresh episodes")
    if not is_quiet:
        print(f"policy: {checkpoint}\ncurves: tensorboard --logdir {options.output}")
    return score


def environment_option(text: str) -> tuple[str, list[Any]]:
    """NAME=VALUE, or NAME=VALUE,VALUE,... with a value for each rank."""
    name, equals, values = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, such as g=9.8, not {text!r}")
    try:
        return name, list(ast.literal_eval(f"[{values}]")) or [""]
    except (SyntaxError, ValueError):  # words, such as a file's name
        return name, values.split(",")


def parse(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("environment", help="an id such as Swimmer-v5, or module:id for your own")
    parser.add_argument("--steps", type=int, default=150, help="each plays several episodes")
    parser.add_argument(
        "--estimator", choices=["adaptive", "two_point"], help="adaptive, unless --lr is given"
    )
    parser.add_argument("--lr", type=float, help="for two_point; it falls linearly to zero")
    parser.add_argument("--gamma", type=float, help="the first size of the perturbations")
    parser.add_argument("--hidden", type=int, default=0, help="tanh units; 0 is a linear policy")
    parser.add_argument(
        "--alive-bonus", type=float, default=0.0, help="taken off each reward in training"
    )
    for flag, meaning in {
        "--option": "an argument of gymnasium.make",
        "--set": "an attribute of the environment, such as gravity or model.opt.gravity",
    }.items():
        parser.add_argument(
            flag,
            type=environment_option,
            action="append",
            default=[],
            metavar="NAME=VALUE[,VALUE...]",
            help=f"{meaning}; several values are dealt to the ranks in turn",
        )
    parser.add_argument("--episodes", type=int, default=20, help="for the final score")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--output", type=Path, help="default: runs/ENVIRONMENT; a run found there is resumed"
    )
    options = parser.parse_args(arguments)
    for name, least in {"steps": 1, "episodes": 1, "hidden": 0, "seed": 0}.items():
        if getattr(options, name) < least:
            parser.error(f"--{name} must be at least {least}")
    options.estimator = options.estimator or ("adaptive" if options.lr is None else "two_point")
    if options.lr is not None and options.estimator == "adaptive":
        parser.error("the adaptive estimator has no --lr to set")
    options.output = options.output or Path("runs", options.environment.rpartition(":")[2])
    return options


if __name__ == "__main__":
    options = parse()
    if "RANK" in os.environ:
        dist.init_process_group("gloo")
    try:
        main(options, int(os.getenv("RANK", "0")), int(os.getenv("WORLD_SIZE", "1")))
    except (gym.error.Error, OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()
