"""All ten MNIST digits from forward passes alone, with step sizes that ``tune`` finds.

pip install ".[examples]"
python examples/ten_digits.py --estimator two_point
torchrun --standalone --nproc_per_node=4 examples/ten_digits.py --split by-label --shared
"""

import argparse
import os

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, cross_entropy
from torchvision.datasets import MNIST

from torch_zodsgt import ZeroOrderGTOptimizer, topology, tune

BATCH_SIZE = 256


def load(root: str, *, train: bool) -> tuple[Tensor, Tensor]:
    digits = MNIST(root, train=train, download=True)
    return avg_pool2d(digits.data / 255, 2).flatten(1), digits.targets


def main(options: argparse.Namespace, rank: int, agents: int) -> None:
    torch.manual_seed(options.seed)  # the same split and starting weights on every agent
    images, labels = load(options.data, train=True)
    mean_image = images.mean(0)
    images -= mean_image  # centred inputs lower the curvature, and with it the estimate's noise
    order = labels.argsort(stable=True) if options.split == "by-label" else torch.randperm(60_000)
    shard = order.tensor_split(agents)[rank]
    model = nn.Linear(196, 10)
    generator = torch.Generator().manual_seed(options.seed * agents + rank)
    batches = shard[torch.randint(len(shard), (options.steps, BATCH_SIZE), generator=generator)]

    def loss_of(batch: Tensor) -> Tensor:
        return cross_entropy(model(images[batch]), labels[batch])

    optimizer = ZeroOrderGTOptimizer(
        model,
        topology.ring(agents),
        estimator=options.estimator,
        wire=options.wire,
        normalize=options.estimator != "one_point",
        shared_directions=options.shared,
    )
    lr, gamma = tune(optimizer, loss_of, batches, options.steps)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, options.steps)
    if rank == 0:
        print(f"lr {lr:.3g}, gamma {gamma:.3g}")

    for step, batch in enumerate(batches, start=1):
        loss = optimizer.step(lambda batch=batch: loss_of(batch))
        schedule.step()
        if rank == 0 and step % 1000 == 0:
            print(f"step {step}: loss {loss:.3f}")

    test_images, test_labels = load(options.data, train=False)
    with optimizer.averaged(), torch.no_grad():
        accuracy = (model(test_images - mean_image).argmax(1) == test_labels).float().mean()
    if rank == 0:
        print(f"test accuracy: {accuracy:.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--estimator", choices=["one_point", "baseline", "two_point"], default="baseline"
    )
    parser.add_argument("--split", choices=["shuffled", "by-label"], default="shuffled")
    parser.add_argument("--shared", action="store_true", help="all agents draw one direction")
    parser.add_argument("--wire", choices=["dense", "seeds"], default="dense")
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", default="./data", help="where MNIST is, or is downloaded to")
    options = parser.parse_args()
    if options.steps < 1:
        parser.error("--steps must be at least 1")

    if "RANK" not in os.environ:
        main(options, rank=0, agents=1)
    else:
        dist.init_process_group("gloo")
        if os.environ.get("LOCAL_RANK", "0") == "0":  # one download for each machine
            MNIST(options.data, download=True)
        dist.barrier()
        main(options, dist.get_rank(), dist.get_world_size())
        dist.destroy_process_group()
