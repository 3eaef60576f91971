"""An MLP whose hidden units are sign(z), so that its gradient is zero, learns MNIST.

pip install ".[examples]"
python examples/sign_activations.py
python examples/sign_activations.py --method straight-through
"""

import argparse

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, cross_entropy, hardtanh
from torchvision.datasets import MNIST

from torch_zodsgt import ZeroOrderGTOptimizer, tune
from torch_zodsgt.estimators import Activation

BATCH_SIZE = 256


class Sign(nn.Module):
    def forward(self, values: Tensor) -> Tensor:
        return values.sign()


class StraightThroughSign(nn.Module):
    """The same values, but backpropagation is told that the slope is 1 between −1 and 1."""

    def forward(self, values: Tensor) -> Tensor:
        clipped = hardtanh(values)
        return values.sign() + (clipped - clipped.detach())


def load(root: str, *, train: bool) -> tuple[Tensor, Tensor]:
    digits = MNIST(root, train=train, download=True)
    return avg_pool2d(digits.data / 255, 2).flatten(1), digits.targets


def train(root: str, method: str, steps: int, seed: int) -> float:
    """The accuracy on the test images, in percent."""
    torch.manual_seed(seed)
    images, labels = load(root, train=True)
    sign = Sign() if method == "activation" else StraightThroughSign()
    model = nn.Sequential(nn.Linear(196, 128), sign, nn.Linear(128, 10))
    batches = torch.randint(len(images), (steps, BATCH_SIZE))

    def losses_of(batch: Tensor) -> Tensor:
        return cross_entropy(model(images[batch]), labels[batch], reduction="none")

    optimizer: torch.optim.Optimizer
    if method == "activation":
        estimator = Activation(two_sided=True)
        optimizer = ZeroOrderGTOptimizer(model, estimator=estimator, normalize=True)
        tune(optimizer, losses_of, batches, steps)
    else:
        optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)

    for batch in batches:
        if isinstance(optimizer, ZeroOrderGTOptimizer):
            optimizer.step(lambda batch=batch: losses_of(batch))
        else:
            optimizer.zero_grad()
            losses_of(batch).mean().backward()
            optimizer.step()
        schedule.step()

    test_images, test_labels = load(root, train=False)
    with torch.no_grad():
        return 100 * float((model(test_images).argmax(1) == test_labels).float().mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--method", choices=["activation", "straight-through"], default="activation"
    )
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", default="./data", help="where MNIST is, or is downloaded to")
    options = parser.parse_args()
    if options.steps < 1:
        parser.error("--steps must be at least 1")
    accuracy = train(options.data, options.method, options.steps, options.seed)
    print(f"test accuracy: {accuracy:.1f}%")
