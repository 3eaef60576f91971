"""Train a classifier with 4-bit weights on its error rate, which has no useful gradient.

pip install ".[examples]"
torchrun --standalone --nproc_per_node=4 examples/quantized_accuracy.py
"""

import argparse
import os

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d
from torchvision.datasets import MNIST

from torch_zodsgt import ZeroOrderGTOptimizer, topology

BATCH_SIZE = 256


class QuantizedClassifier(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(196, 10))

    def forward(self, images: Tensor) -> Tensor:
        """The predicted digits, from integer weights between −7 and 7."""
        integers = (7 * self.weight / self.weight.abs().max()).round()
        return (images @ integers).argmax(1)


def load(root: str, *, train: bool) -> tuple[Tensor, Tensor]:
    digits = MNIST(root, train=train, download=True)
    return avg_pool2d(digits.data / 255, 2).flatten(1), digits.targets


def main(options: argparse.Namespace, rank: int, agents: int) -> None:
    torch.manual_seed(options.seed)  # the same starting weights on every agent
    model = QuantizedClassifier()
    images, labels = load(options.data, train=True)
    test_images, test_labels = load(options.data, train=False)
    # The part that all images share would favour a few digits whatever the image, and a digit that
    # is never predicted gets no answer from the error rate.
    mean_image = images.mean(0)
    images, labels = images[rank::agents] - mean_image, labels[rank::agents]
    test_images -= mean_image
    batches = torch.randint(len(labels), (options.steps, BATCH_SIZE))

    def error_rate(batch: Tensor) -> Tensor:
        return (model(images[batch]) != labels[batch]).float().mean()

    def report(title: str) -> None:
        if rank == 0:
            print(f"{title}: {(model(test_images) == test_labels).float().mean():.1%}")

    report("before training")
    # Only the ratios of the weights count, and their random start has a size of 1. A radius far
    # above that smooths the error rate's steps, and the first updates drown the start. `tune` stays
    # near the start, where this loss is flat and rough, so the step sizes are set here.
    optimizer = ZeroOrderGTOptimizer(
        model, topology.ring(agents), lr=0.2, gamma=5.0, estimator="two_point", normalize=True
    )
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, options.steps)
    for batch in batches:
        optimizer.step(lambda batch=batch: error_rate(batch))
        schedule.step()
    with optimizer.averaged():
        report("test accuracy")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=5_000)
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
