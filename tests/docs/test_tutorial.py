"""The tutorial's files, as printed, run, resume and agree. The pool's workers are the ranks."""

import os
import re
import runpy
import sys
import warnings
from unittest import mock

import torch
import torch.distributed as dist
from launching import ROOT, working_in
from lightning_strategy import fitting
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def write_files(folder):
    page = (ROOT / "docs/tutorial.md").read_text("utf-8")
    files = re.findall(r"Save\s+this\s+as\s+`(.+?)`.*?```\w+\n(.*?)```", page, re.DOTALL)
    assert [name for name, _ in files] == ["W.csv", "task.py", "train.py", "train_lightning.py"]
    for name, text in files:
        (folder / name).write_text(text)
    (folder / "examples").symlink_to(ROOT / "examples")


def run_script(folder, name, steps):
    """The worker stands in for a process of torchrun, whose group is set up already."""
    fitting.ignore_lightnings_advice()
    warnings.filterwarnings("ignore", ".*(no last checkpoint|exists and is not empty)")
    rank, size = str(dist.get_rank()), str(dist.get_world_size())
    launched = dict.fromkeys(["RANK", "LOCAL_RANK"], rank) | {"GROUP_RANK": "0"}
    launched |= dict.fromkeys(["WORLD_SIZE", "LOCAL_WORLD_SIZE"], size)
    with (
        working_in(folder),
        mock.patch.dict(os.environ, launched, TORCHELASTIC_RUN_ID="tutorial"),
        mock.patch.multiple(
            dist, init_process_group=mock.DEFAULT, destroy_process_group=mock.DEFAULT
        ),
        mock.patch.multiple(sys, argv=[name, str(steps)], path=[str(folder), *sys.path]),
    ):
        try:
            names = runpy.run_path(name)
        finally:
            sys.modules.pop("task", None)
    return names["model"].weight if "model" in names else names["classifier"].model.weight


def test_the_tutorial_learns_resumes_and_gives_the_same_weights_under_lightning(pool, tmp_path):
    write_files(tmp_path)
    pool.run(3, run_script, tmp_path, "train.py", 100)
    resumed = pool.run(3, run_script, tmp_path, "train.py", 200)
    (folder,) = tmp_path.glob("runs/*/agent_0")
    scores = EventAccumulator(str(folder)).Reload().Scalars("mean_model/accuracy")
    assert [score.step for score in scores] == [50, 100, 150, 200]
    assert scores[-1].value > 0.85

    pool.run(3, run_script, tmp_path, "train_lightning.py", 100)
    under_lightning = pool.run(3, run_script, tmp_path, "train_lightning.py", 200)
    torch.testing.assert_close(under_lightning, resumed, rtol=0, atol=0)
