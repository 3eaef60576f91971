"""The paper's task: tell MNIST's 2 from its 9, with no gradients and no shared data.

pip install ".[examples]"
torchrun --nproc_per_node=4 examples/two_digits.py
tensorboard --logdir runs
"""

import argparse
import os
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor, nn
from tqdm import trange

from torch_zodsgt import TensorBoardMonitor, ZeroOrderGTOptimizer, topology

FEATURES = Path(__file__).parent / "features" / "digits_2_9.pt"
PENALTY = 0.1
STEPS = 5_000
# one_point's defaults are the paper's step sizes. The others were chosen by the training loss.
STEP_SIZES = {
    "one_point": {},
    "baseline": {"lr": 1e-3, "gamma": 0.01},
    "two_point": {"lr": 1e-3, "gamma": 0.01},
}


def penalized_loss(model: nn.Linear, inputs: Tensor, labels: Tensor) -> Tensor:
    margins = labels * model(inputs).squeeze(-1)
    return nn.functional.softplus(-margins).mean() + PENALTY * model.weight.square().sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--estimator", choices=STEP_SIZES, default="one_point")
    args = parser.parse_args()

    rank, agents = 0, 1
    if "RANK" in os.environ:  # Set by torchrun. Plain python trains one agent.
        dist.init_process_group("gloo")
        rank, agents = dist.get_rank(), dist.get_world_size()

    data = torch.load(FEATURES, weights_only=True)
    inputs, labels = data["train_x"][rank::agents].float(), data["train_y"][rank::agents].float()

    model = nn.Linear(inputs.shape[1], 1, bias=False)
    nn.init.zeros_(model.weight)
    optimizer = ZeroOrderGTOptimizer(
        model,
        topology.ring(agents),
        estimator=args.estimator,
        seed=args.seed,
        **STEP_SIZES[args.estimator],
    )

    with TensorBoardMonitor(optimizer):
        for _ in trange(args.steps, disable=rank != 0):
            optimizer.step(lambda: penalized_loss(model, inputs, labels))

    with optimizer.averaged():
        predictions = model(data["test_x"].float()).squeeze(-1).sign()
    if rank == 0:
        print(f"test accuracy: {(predictions == data['test_y']).float().mean():.1%}")
    if dist.is_initialized():
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
