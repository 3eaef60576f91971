"""The shortcuts of the black-box benchmarks, against what they stand for; and the fit's example."""

import numpy as np
import pytest
import torch
from problems import rank
from torch.nn.utils import vector_to_parameters

from benchmarks import cache
from benchmarks.black_boxes import bbob
from benchmarks.black_boxes.episodes import TASKS, Trial
from examples import epidemic
from torch_zodsgt import minimize


@pytest.mark.parametrize("name", TASKS)
def test_the_copies_of_an_environment_give_gymnasiums_returns(name):
    if name.endswith("-v5"):
        pytest.importorskip("mujoco")
    trial, seeds = Trial(TASKS[name], 0), [1, 2]
    points = np.random.default_rng(0).normal(0, 0.3, (2, len(trial.start))).astype(np.float32)
    trial.train(points, 0)
    trial.refresh_statistics()
    for point, seed, found in zip(points, seeds, trial.play(points, seeds)[0], strict=True):
        vector_to_parameters(torch.from_numpy(point), trial.policy.parameters())
        episode = trial.policy.play(trial.environment, seed)
        assert found == pytest.approx(episode.total_reward, rel=1e-5)


class Bumpy:
    dimension, seed = 2, 0

    def __init__(self):
        self.points = []

    def __call__(self, x):
        self.points.append(x.tolist())
        if len(self.points) == 900:
            raise bbob.Finished
        return 100 + ((x - 1) ** 2 + np.cos(5 * x)).sum()


def test_the_benchmarks_agent_tries_the_points_of_minimize():
    simulated, real = Bumpy(), Bumpy()
    with pytest.raises(bbob.Finished):
        bbob.one_agent(simulated)
    with pytest.raises(bbob.Finished) as raised:
        minimize(real, [0, 0], evaluations=10**6, gamma=bbob.RADIUS, progress=False)
    assert raised.value.result.restarts
    assert simulated.points == real.points


def test_a_result_is_kept_for_its_version_of_the_code(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "ROOT", tmp_path)
    results, runs, found = iter(range(4)), cache.Cache(tmp_path), []
    (tmp_path / "torch_zodsgt").mkdir()
    for package, study in [
        ("x = 1", "y = 1"),
        ('"""Says why."""\nx = 1  # and how', "y = 1"),
        ("x = 2", "y = 1"),
        ("x = 2", "y = 2"),
    ]:
        (tmp_path / "torch_zodsgt" / "code.py").write_text(package)
        (tmp_path / "study.py").write_text(study)
        cache._digest.cache_clear()
        found.append(runs.get(cache.ours("study.py"), "run", lambda: next(results)))
    cache._digest.cache_clear()
    assert found == [0, 0, 1, 2]


def fit_at_a_site(folder):
    return epidemic.main(epidemic.parse(["--evaluations=300", f"--output={folder}"]), rank(), 3)


def test_three_sites_fit_the_epidemic_as_one_with_all_data_does(pool, tmp_path):
    pooled = epidemic.main(epidemic.parse(["--evaluations=300", f"--output={tmp_path}/all"]), 0, 1)
    for result in pool.run(3, fit_at_a_site, tmp_path):
        np.testing.assert_allclose(result.x, pooled.x, rtol=1e-12)
    assert pooled.fun < 0.5
    assert sorted(file.name for file in tmp_path.glob("*.png")) == [
        f"site_{i}.png" for i in range(3)
    ]
