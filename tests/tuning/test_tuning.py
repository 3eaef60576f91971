"""tune: what it finds, what it leaves alone, and what it refuses."""

import copy
import itertools
import math

import pytest
import torch
from problems import assert_identical, network, randn, rank, regression_loss, train, vector
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_zodsgt import Simulation, ZeroOrderGTOptimizer, topology, tune
from torch_zodsgt.errors import MismatchError
from torch_zodsgt.estimators import Estimator, TwoPoint
from torch_zodsgt.wire import Seeds

SIZE, STEPS = 12, 600
INPUTS = (randn(1, 512, SIZE) * torch.linspace(0.5, 1.5, SIZE)).float()
SOLUTION = randn(2, SIZE).float()
TARGETS = INPUTS @ SOLUTION + 0.3 * randn(3, 512).float()
BATCHES = torch.randint(512, (STEPS, 16), generator=torch.Generator().manual_seed(4))
ESTIMATORS = ["baseline", "two_point"]


def squared_error(x, batch=slice(None)):
    return (x @ INPUTS[batch].T - TARGETS[batch]).square().mean(-1)


def tuned(loss_fn=squared_error, *, start=0.0, dtype=torch.float32, steps=STEPS, **options):
    x = nn.Parameter((torch.zeros(SIZE) + start).to(dtype))
    optimizer = ZeroOrderGTOptimizer([x], **options)
    return x, optimizer, tune(optimizer, lambda batch: loss_fn(x, batch), BATCHES, steps)


def trained(loss_fn=squared_error, **options):
    x, optimizer, _ = tuned(loss_fn, **options)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, STEPS)
    for batch in BATCHES:
        optimizer.step(lambda batch=batch: loss_fn(x, batch))
        schedule.step()
    return x.detach().float()


def share_left(x):
    """Of the loss that could be removed at the start."""
    least = squared_error(SOLUTION)
    return (squared_error(x) - least) / (squared_error(torch.zeros(SIZE)) - least)


def noisy(x, batch):
    # A generator of its own gives noise that the two queries of a step do not share.
    return squared_error(x, batch) + torch.randn((), generator=NOISE)


NOISE = torch.Generator()
LOSSES = {
    "plain": squared_error,
    "negative": lambda x, batch: squared_error(x, batch) - 1000,
    "raised": lambda x, batch: squared_error(x, batch) + 1000,
    "number": lambda x, batch: squared_error(x).item(),
    "absolute": lambda x, batch: (INPUTS[batch] @ x - TARGETS[batch]).abs().mean(),
    "rounded weights": lambda x, batch: squared_error((4 * x).round() / 4, batch),
    "rounded loss": lambda x, batch: squared_error(x, batch).round(),
    "noisy": noisy,
}


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("kind", LOSSES)
def test_a_tuned_run_removes_most_of_the_loss(kind, estimator):
    NOISE.manual_seed(0)
    assert share_left(trained(LOSSES[kind], estimator=estimator)) < 0.15


@pytest.mark.parametrize(
    ("options", "left"),
    [
        ({"estimator": "one_point"}, 0.9),
        ({"estimator": TwoPoint(3)}, 0.02),
        ({"estimator": "baseline", "lr_decay": 0.5, "gamma_decay": 0.2}, 0.3),
        ({"estimator": "two_point", "lr_decay": 0.6, "gamma_decay": 0.1}, 0.3),
        ({"estimator": "two_point", "dtype": torch.bfloat16, "start": 0.5}, 0.1),
        ({"estimator": "baseline", "dtype": torch.float16, "start": 0.5}, 0.15),
    ],
)
def test_it_allows_for_the_optimizers_options(options, left):
    def in_the_weights_dtype(x, batch):
        return (INPUTS[batch].to(x.dtype) @ x - TARGETS[batch].to(x.dtype)).square().mean()

    assert share_left(trained(in_the_weights_dtype, **options)) < left


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_tuned_run_lowers_an_error_rate(estimator):
    def error_rate(x, batch=slice(None)):
        return ((INPUTS[batch] @ x > 0) != (TARGETS[batch] > 0)).float().mean()

    start = randn(9, SIZE).float()
    assert error_rate(start) > 0.35
    assert error_rate(trained(error_rate, start=start, estimator=estimator)) < 0.2


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_it_comes_close_to_a_grid_on_a_network(estimator, normalize):
    inputs = randn(5, 1024, 6).float()
    labels = (inputs[:, 0] * inputs[:, 1] + inputs[:, 2] > 0).float()
    batches = torch.randint(1024, (1000, 64))

    def loss(x, batch=slice(None)):
        hidden = (inputs[batch] @ x[..., :48].unflatten(-1, (6, 8)) + x[..., None, 48:56]).relu()
        logits = (hidden * x[..., None, 56:]).sum(-1)
        return (nn.functional.softplus(logits) - labels[batch] * logits).mean(-1)

    x = nn.Parameter(0.2 * torch.randn(64))
    options = {"estimator": estimator, "normalize": normalize}
    optimizer = ZeroOrderGTOptimizer([x], **options)
    lr, gamma = tune(optimizer, lambda batch: loss(x, batch), batches, len(batches))

    # One simulation runs the whole grid, three times. Each instance measures its weights in its
    # own unit, which is then a factor on its lr.
    units = torch.tensor([1, 1 / 16, 1 / 4, 1 / 2, 2, 4, 16]).view(-1, 1, 1)
    grid = Simulation((x / units).expand(3, -1, -1, -1), None, lr, gamma, **options)

    def losses(points, batch):
        return loss(grid.x * units + (points - grid.x), batch).clamp(max=1e3)

    for step, batch in enumerate(batches):
        grid.lr = lr * (1 - step / len(batches))
        grid.step(lambda points, batch=batch: losses(points, batch))
    gains = loss(x) - loss(grid.x * units).nan_to_num(1e3).mean(0).flatten()
    assert gains[0] > 0.6 * gains.max() > 0


@pytest.mark.parametrize("estimator", ["one_point", *ESTIMATORS])
@pytest.mark.parametrize(("loss_unit", "weight_unit"), [(1e-12, 1), (1e9, 1), (1, 1e-5), (1, 1e5)])
def test_the_step_sizes_follow_the_units_of_loss_and_weights(estimator, loss_unit, weight_unit):
    *_, plain = tuned(start=0.1, estimator=estimator)
    *_, scaled = tuned(
        lambda x, batch: loss_unit * squared_error(x / weight_unit, batch),
        start=0.1 * weight_unit,
        estimator=estimator,
    )
    power = 1 if estimator == "one_point" else 2
    assert scaled.gamma == pytest.approx(plain.gamma * weight_unit, rel=0.01)
    assert scaled.lr * loss_unit / weight_unit**power == pytest.approx(plain.lr, rel=0.01)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_it_finds_the_scale_from_zero_weights(unit):
    x = trained(lambda x, batch: squared_error(x / unit, batch), estimator="two_point")
    assert share_left(x / unit) < 0.05


@pytest.mark.parametrize("start", [0.0, 1.0, 3.0])
@pytest.mark.parametrize("steps", [1, 100_000])
def test_lr_is_stable_on_a_quadratic_even_at_its_minimum(start, steps):
    *_, sizes = tuned(
        lambda x, _: 5 * (x - start**2).square().sum(),
        start=start,
        steps=steps,
        estimator="two_point",
    )
    trace = 10 * SIZE
    assert 0 < sizes.lr < 2 / trace


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_some_losses_that_are_not_finite_change_little(estimator):
    calls = itertools.count()

    def unreliable(x, batch):
        spoilers = {3: math.nan, 9: math.inf}
        return spoilers.get(next(calls) % 17, squared_error(x, batch))

    *_, clean = tuned(estimator=estimator)
    *_, sizes = tuned(unreliable, estimator=estimator)
    assert 1 / 3 < sizes.lr / clean.lr < 3


def test_it_stays_where_the_loss_is_defined():
    x, _, sizes = tuned(lambda x, _: (x - 2 * x.log()).sum(), start=0.05, estimator="baseline")
    assert sizes.gamma < x.min()


@pytest.mark.parametrize(
    ("estimator", "steps", "budget"),
    [("one_point", 10, 200), ("baseline", 6000, 300), (TwoPoint(2), 2000, 400)],
)
@pytest.mark.parametrize(
    "loss_fn", [squared_error, lambda x, batch: squared_error(x, batch).tanh()]
)
def test_it_keeps_to_its_budget(estimator, steps, budget, loss_fn):
    calls = []
    tuned(lambda *both: calls.append(1) or loss_fn(*both), steps=steps, estimator=estimator)
    assert budget / 2 < len(calls) <= budget


def everything(model, optimizer):
    state = optimizer.state_dict()["state"]
    return copy.deepcopy([model.state_dict(), state, torch.get_rng_state()])


@pytest.mark.parametrize("given", ["module", "parameters"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_run_goes_on_as_if_tune_had_not_been_called(given, dtype):
    outcomes = []
    for tunes in (False, True):
        torch.manual_seed(0)
        model, sizes = network(dtype, stateful=True), {"lr": 1e-3, "gamma": 0.1}
        params = model if given == "module" else model.parameters()
        optimizer = ZeroOrderGTOptimizer(params, estimator="baseline", **sizes)
        train(model, optimizer, 3)
        if tunes:
            shuffled = DataLoader(range(9), batch_size=None, shuffle=True)
            tune(optimizer, lambda step, model=model: regression_loss(model, step), shuffled, 50)
            optimizer.param_groups[0].update(sizes)
        outcomes.append([everything(model, optimizer)])
        train(model, optimizer, 3)
        outcomes[-1].append(everything(model, optimizer))
    assert_identical(*outcomes)


def test_a_failure_leaves_everything_as_it_was():
    model = network(stateful=True)
    optimizer = ZeroOrderGTOptimizer(model.parameters(), lr=0.5)
    before = everything(model, optimizer)
    with pytest.raises(ZeroDivisionError):
        tune(optimizer, lambda k: regression_loss(model, k) * (1 / (5 - k)), range(9), 50)
    assert_identical(everything(model, optimizer), before)
    assert optimizer.param_groups[0]["lr"] == 0.5


def test_lists_loaders_and_iterators_give_the_same_result():
    x, optimizer, _ = tuned(estimator="baseline")
    pairs = TensorDataset(INPUTS[:80], TARGETS[:80])
    loader = DataLoader(pairs, batch_size=16)
    results = {
        tune(optimizer, lambda batch: (batch[0] @ x - batch[1]).square().mean(), batches, STEPS)
        for batches in (loader, list(loader), iter(loader), itertools.cycle(loader))
    }
    assert len(results) == 1


def test_groups_keep_their_ratios_and_a_later_scheduler_starts_from_them():
    model = network()
    groups = [{"params": model[0].parameters(), "lr": 0.1}, {"params": model[2].parameters()}]
    optimizer = ZeroOrderGTOptimizer(groups, lr=0.4, estimator="two_point")
    torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 0.0)
    lr, gamma = tune(optimizer, lambda step: regression_loss(model, step), range(99), 500)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1.0)
    assert schedule.get_last_lr() == pytest.approx([lr / 4, lr])
    assert [group["gamma"] for group in optimizer.param_groups] == [gamma, gamma]


def tune_and_train(wire):
    model = nn.Linear(SIZE, 1, bias=False)
    optimizer = ZeroOrderGTOptimizer(model, topology.ring(3), estimator="baseline", wire=wire)
    batches, before = BATCHES[rank() :: 3], vector(model)
    sizes = tune(optimizer, lambda batch: squared_error(model.weight, batch), batches, len(batches))
    assert torch.equal(vector(model), before)
    for batch in batches:
        optimizer.step(lambda batch=batch: squared_error(model.weight, batch))
    with optimizer.averaged():
        return sizes, float(share_left(vector(model)))


@pytest.mark.parametrize("wire", ["dense", "seeds", Seeds(in_place=True)], ids=str)
def test_all_agents_get_the_same_step_sizes_and_train_with_them(pool, wire):
    [(_, left)] = set(pool.run(3, tune_and_train, wire))
    assert left < 0.25


def bytes_to_tune(size):
    x = nn.Parameter(torch.ones(size))
    optimizer = ZeroOrderGTOptimizer([x], estimator="two_point")
    tune(optimizer, lambda _: x.square().mean(), [None], 100)
    return optimizer.bytes_sent


def test_nothing_of_the_models_size_is_sent(pool):
    assert max(pool.run(2, bytes_to_tune, 100_000)) < 20_000


def tune_with_a_fault(fault):
    model = network()
    optimizer = ZeroOrderGTOptimizer(model, estimator="two_point")
    arguments = {"loss_fn": lambda k: regression_loss(model, k), "batches": range(9), "steps": 50}
    with pytest.raises((RuntimeError, ValueError)) as caught:
        tune(optimizer, **(arguments | fault if rank() == 1 else arguments))
    train(model, optimizer, 1)
    return caught.type, str(caught.value)


def test_a_fault_on_one_rank_is_raised_on_all_and_training_can_go_on(pool):
    (_, other), (_, own) = pool.run(2, tune_with_a_fault, {"batches": []})
    assert own.startswith("batches is empty")
    assert "failed on rank 1" in other
    assert "batches is empty" in other
    for kind, message in pool.run(2, tune_with_a_fault, {"steps": 60}):
        assert kind is MismatchError
        assert "50 on rank 0; 60 on rank 1" in message


class Sign(Estimator):
    def coefficients(self, losses, gamma, state):
        return losses.sign()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"steps": 0}, ValueError, "steps must be at least 1"),
        ({"batches": iter([])}, ValueError, "empty or used up"),
        ({"batches": None}, TypeError, r"Pass \[None\]"),
        ({"loss_fn": torch.ones(())}, TypeError, "function from a batch"),
        ({"loss_fn": lambda _: None}, TypeError, "`return` missing"),
        ({"loss_fn": lambda _: torch.ones(3)}, ValueError, "must be a scalar"),
        ({"loss_fn": lambda _: 1.0}, ValueError, "must run the model"),
        ({"loss_fn": lambda _: math.nan}, ValueError, "NaN or infinite"),
        ({"loss_fn": lambda _: torch.ones(()).backward()}, RuntimeError, "Remove loss.backward"),
        ({"optimizer": nn.ReLU()}, TypeError, "needs a ZeroOrderGTOptimizer"),
    ],
)
def test_bad_arguments_are_refused_with_the_cure(change, error, message):
    optimizer = ZeroOrderGTOptimizer(network())
    arguments = {"optimizer": optimizer, "loss_fn": float, "batches": range(9), "steps": 50}
    with pytest.raises(error, match=message):
        tune(**arguments | change)


def test_a_users_estimator_is_refused_with_the_cure():
    with pytest.raises(TypeError, match=r'noise of Sign.*estimator="baseline"'):
        tuned(estimator=Sign())


def test_it_is_refused_while_the_model_holds_other_weights():
    _, optimizer, _ = tuned()
    for block in (optimizer.averaged, optimizer.perturbed):
        with block(), pytest.raises(RuntimeError, match=r"tune\(\) cannot run"):
            tune(optimizer, float, range(9), 50)


def test_it_finds_a_radius_for_weights_far_smaller_than_the_others():
    sizes = nn.Parameter(torch.tensor([1e-3] * 10 + [300.0]))
    target = 2 * sizes.detach()

    def loss(_=None):
        return (sizes / target).log().square().sum()

    optimizer, before = ZeroOrderGTOptimizer([sizes], estimator="two_point", normalize=True), loss()
    tune(optimizer, loss, [None], 300)
    for _ in range(300):
        optimizer.step(loss)
    assert loss() < before / 2


def test_a_loss_that_is_finite_only_at_the_weights_is_not_blamed():
    with pytest.raises(ValueError, match=r"is finite at the model's weights.*on the edge"):
        tuned(lambda x, _: x.sqrt().sum(), estimator="two_point")


@pytest.mark.parametrize("start", [0.0, 0.9 * SOLUTION], ids=["fresh", "trained"])
@pytest.mark.parametrize("estimator", ["one_point", *ESTIMATORS])
def test_it_keeps_to_a_limit_on_its_passes(estimator, start):
    x, optimizer, unlimited = tuned(start=start, estimator=estimator, steps=10_000)
    calls = []

    def loss(batch):
        calls.append(batch)
        return squared_error(x, batch)

    limited = tune(optimizer, loss, BATCHES, 10_000, max_passes=100)
    assert 50 < len(calls) <= 100
    assert 1 / 4 < limited.lr / unlimited.lr < 4
    with pytest.raises(ValueError, match="max_passes must be at least 100"):
        tune(optimizer, loss, BATCHES, 10_000, max_passes=99)


@pytest.mark.parametrize(
    ("is_terminal", "progress", "is_shown"),
    [(True, None, True), (False, None, False), (False, True, True), (True, False, False)],
)
def test_progress_and_both_step_sizes_show_on_a_terminal(
    capsys, caplog, monkeypatch, is_terminal, progress, is_shown
):
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    x, calls = nn.Parameter(torch.zeros(SIZE)), []
    optimizer = ZeroOrderGTOptimizer([x], estimator="two_point")
    with caplog.at_level("INFO", "torch_zodsgt"):
        lr, gamma = tune(
            optimizer,
            lambda b: calls.append(b) or squared_error(x, b),
            BATCHES,
            9,
            progress=progress,
        )
    result, shown = f"lr={lr:.3g}, gamma={gamma:.3g} ({len(calls)} passes", capsys.readouterr().err
    assert result in caplog.text
    if is_shown:
        assert shown.startswith("tune: pass 1 of about 200")
        assert result in shown.split("\r")[-1]
        assert shown.endswith("\n")
    else:
        assert not shown
