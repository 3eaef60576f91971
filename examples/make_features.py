"""Compress pairs of MNIST digits to the 10 features that `two_digits.py` and the benchmarks read.

pip install ".[examples]"
python examples/make_features.py --data ./data
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor, nn
from torchvision.datasets import MNIST
from tqdm import trange

DIGIT_PAIRS = [(2, 9), (3, 7)]
PIXELS = 28 * 28
HIDDEN_UNITS = 128
FEATURES = 10
EPOCHS = 15
BATCH_SIZE = 128
# The paper's step sizes and penalty are fixed, so the scale acts as a hyperparameter. This one did
# best among 2, 4 and 8 on 2,000 images held out of the training set.
STANDARD_DEVIATION = 8.0


def select(dataset: MNIST, positive: int, negative: int) -> tuple[Tensor, Tensor]:
    """Return the two digits' images as rows in [0, 1], and their labels as ±1."""
    wanted = (dataset.targets == positive) | (dataset.targets == negative)
    labels = torch.where(dataset.targets[wanted] == positive, 1, -1)
    return dataset.data[wanted].flatten(1) / 255, labels


def fit_encoder(images: Tensor, linear: bool) -> nn.Module:
    """Train an autoencoder, which never sees a label, and return its first half."""
    if linear:
        encoder = nn.Sequential(nn.Linear(PIXELS, FEATURES))
        decoder = nn.Sequential(nn.Linear(FEATURES, PIXELS))
    else:
        encoder = nn.Sequential(
            nn.Linear(PIXELS, HIDDEN_UNITS), nn.ReLU(), nn.Linear(HIDDEN_UNITS, FEATURES)
        )
        decoder = nn.Sequential(
            nn.Linear(FEATURES, HIDDEN_UNITS),
            nn.ReLU(),
            nn.Linear(HIDDEN_UNITS, PIXELS),
            nn.Sigmoid(),
        )
    autoencoder = nn.Sequential(encoder, decoder)
    optimizer = torch.optim.Adam(autoencoder.parameters(), lr=2e-3)
    for _ in trange(EPOCHS, desc="autoencoder", leave=False):
        for rows in torch.randperm(len(images)).split(BATCH_SIZE):
            optimizer.zero_grad()
            nn.functional.mse_loss(autoencoder(images[rows]), images[rows]).backward()
            optimizer.step()
    return encoder.requires_grad_(False)


def make_features(
    train: tuple[Tensor, Tensor], test: tuple[Tensor, Tensor], linear: bool
) -> dict[str, Tensor]:
    """Encode both (images, labels) splits, with everything fitted on the training images."""
    encoder = fit_encoder(train[0], linear)
    deviation, mean = torch.std_mean(encoder(train[0]), dim=0)
    features = {}
    for split, (images, labels) in {"train": train, "test": test}.items():
        scaled = (encoder(images) - mean) * (STANDARD_DEVIATION / deviation)
        # Narrow types keep the files small enough to ship.
        features[f"{split}_x"] = scaled.to(torch.float16)
        features[f"{split}_y"] = labels.to(torch.int8)
    return features


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", default="./data", help="MNIST's root; downloaded if missing")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "features")
    parser.add_argument("--linear", action="store_true", help="use no hidden layers")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    train = MNIST(args.data, train=True, download=True)
    test = MNIST(args.data, train=False, download=True)
    args.output.mkdir(parents=True, exist_ok=True)
    for digits in DIGIT_PAIRS:
        torch.manual_seed(args.seed)
        features = make_features(select(train, *digits), select(test, *digits), args.linear)
        path = args.output / f"digits_{digits[0]}_{digits[1]}.pt"
        torch.save(features, path)
        print(f"wrote {path}")


if __name__ == "__main__":
    main()
