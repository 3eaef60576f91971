"""MNIST under Lightning, each agent on a private shard, with no backward pass.

pip install ".[examples,lightning]"
python examples/lightning_mnist.py --agents 4
tensorboard --logdir lightning_logs
"""

import argparse

import lightning as L
import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, cross_entropy
from torch.utils.data import DataLoader, TensorDataset
from torchvision.datasets import MNIST

from torch_zodsgt import ZeroOrderGTOptimizer, topology, tune
from torch_zodsgt.lightning import ZeroOrderGTStrategy


class Classifier(L.LightningModule):
    def __init__(self, data: str) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.linear = nn.Linear(14 * 14, 10)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        images, labels = batch
        return cross_entropy(self.linear(images), labels)

    def validation_step(self, batch: list[Tensor]) -> None:
        images, labels = batch
        accuracy = (self.linear(images).argmax(1) == labels).float().mean()
        self.log("accuracy", accuracy, sync_dist=True, prog_bar=True)

    def configure_optimizers(self) -> tuple[list, list]:
        ring = topology.ring(self.trainer.world_size)
        optimizer = ZeroOrderGTOptimizer(self, ring, estimator="baseline", normalize=True)
        steps = self.trainer.estimated_stepping_batches
        tune(optimizer, self.training_step, self.train_dataloader(), steps)
        scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def prepare_data(self) -> None:
        MNIST(self.hparams.data, download=True)

    def shard(self, *, train: bool) -> TensorDataset:
        digits = MNIST(self.hparams.data, train=train)
        own = slice(self.global_rank, None, self.trainer.world_size)
        images = avg_pool2d(digits.data[own] / 255, 2).flatten(1)
        return TensorDataset(images, digits.targets[own])

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.shard(train=True), batch_size=64, shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.shard(train=False), batch_size=1000)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--agents", type=int, default=4)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--data", default="./data", help="where MNIST is, or is downloaded to")
    parser.add_argument("--resume", help="a checkpoint to go on from")
    options = parser.parse_args()

    L.seed_everything(0)  # the same starting weights on every agent
    trainer = L.Trainer(
        strategy=ZeroOrderGTStrategy(),
        accelerator="cpu",
        devices=options.agents,
        max_epochs=options.epochs,
        use_distributed_sampler=False,
        logger=L.pytorch.loggers.TensorBoardLogger("."),
    )
    trainer.fit(Classifier(options.data), ckpt_path=options.resume)
    trainer.print(f"test accuracy of the mean model: {trainer.callback_metrics['accuracy']:.1%}")
