"""The population estimator against M perturbed copies of a model, and against autograd."""

import copy
import pickle
from inspect import signature

import pytest
import torch
from estimators.test_activation_mean import MODELS, TOKENS, losses_of
from problems import network, randn, vector
from torch import nn
from torch.nn import functional as F

from torch_zodsgt import Simulation, ZeroOrderGTOptimizer, tune
from torch_zodsgt._algorithm.directions import direction_keys, signs
from torch_zodsgt._parameters import layout
from torch_zodsgt.estimators import Population
from torch_zodsgt.estimators.population._basis import RankOneSigns
from torch_zodsgt.wire import Seeds

INPUTS = randn(0, 32, 5).float()
SERVED = [name for name in MODELS if "conv" not in name and name != "transposed"]


def errors(model, inputs=INPUTS):
    return (model(inputs)[:, 0] - inputs.mean(1)).square()


def build(model, members=32, two_sided=True, **options):
    estimator = Population(members, two_sided)
    return ZeroOrderGTOptimizer(model, estimator=estimator, **{"seed": 0, **options})


def trained(model, steps=5, closure=errors, **options):
    optimizer = build(model, **options)
    for _ in range(steps):
        optimizer.step(lambda: closure(model))
    return vector(model)


def direction(key, shapes):
    """The documented order of the signs, written out."""
    parts, start = [], 0
    for shape in shapes:
        rows, columns = shape[:1].numel(), shape[1:].numel()
        a, b = signs(torch.tensor(key), start, rows + columns, torch.float64).split([rows, columns])
        parts.append(torch.outer(a, b).flatten())
        start += rows + columns
    return torch.cat(parts)


def assert_step_is_that_of_copies(model, losses, members=3, two_sided=True, gamma=1e-6):
    """One plain step, against a loop over the members that really perturbs the weights."""
    start, twin = vector(model), copy.deepcopy(model)
    optimizer = build(model, members, two_sided, normalize=False, lr=1.0, gamma=gamma)
    optimizer.step(lambda: losses(model))
    keys = direction_keys(optimizer._agent.streams[0], 0, members)
    directions = torch.stack([direction(k, [p.shape for p in model.parameters()]) for k in keys])

    @torch.no_grad()
    def own_losses(side):
        table = []
        for each in directions:
            nn.utils.vector_to_parameters(start + side * gamma * each, twin.parameters())
            table.append(losses(twin))
        return torch.stack([table[row % members][row] for row in range(len(table[0]))])

    up = own_losses(1)
    owner = torch.arange(len(up)) % members
    if two_sided:
        slopes = (up - own_losses(-1)) / (2 * gamma)
    else:
        slopes = (up - torch.stack([up[owner != each].mean() for each in owner])) / gamma
    expected = slopes @ directions[owner] / len(up)
    assert expected.norm() > 0
    assert (start - vector(model) - expected).norm() < 1e-5 * expected.norm()


@pytest.mark.parametrize("name", SERVED)
def test_each_kind_of_layer_gives_what_perturbed_copies_give(name):
    torch.manual_seed(0)
    make, shape = MODELS[name]
    model, inputs = make().double(), TOKENS if shape is None else randn(0, 4, *shape)
    gamma = 2**-3  # exact also in the norm that casts its weight to float32
    assert_step_is_that_of_copies(model, lambda model: losses_of(model, inputs), gamma=gamma)


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize(("rows", "members"), [(2, 5), (4, 4), (7, 3), (32, 2)])
@pytest.mark.parametrize("few_signs", [0, 2**20], ids=["large model", "small model"])
def test_any_number_of_rows(monkeypatch, rows, members, two_sided, few_signs):
    monkeypatch.setattr("torch_zodsgt.estimators.population._passes._FEW_SIGNS", few_signs)
    inputs, model = INPUTS[:rows].double(), network(torch.float64)
    assert_step_is_that_of_copies(model, lambda m: errors(m, inputs), members, two_sided, 0.1)


def language_model(family):
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    config = getattr(transformers, f"{family}Config")(
        vocab_size=11,
        hidden_size=8,
        intermediate_size=8,
        num_hidden_layers=1,
        num_attention_heads=2,
        max_position_embeddings=8,
        initializer_range=0.5,
        tie_word_embeddings=True,
        bos_token_id=None,
        eos_token_id=None,
        pad_token_id=None,
    )
    return transformers.AutoModelForCausalLM.from_config(config).eval()


def with_lora(model):
    peft = pytest.importorskip("peft")
    return peft.get_peft_model(model, peft.LoraConfig(r=2, target_modules=["q_proj", "v_proj"]))


@pytest.mark.parametrize("family", ["GPT2", "Llama"])
@pytest.mark.parametrize("by", ["generate", "hand"])
def test_generation_with_a_cache_keeps_each_row_at_its_members_weights(family, by):
    """By hand, GPT-2 looks its positions up once for the batch; ``generate`` does for each row."""

    def losses(model):
        if by == "generate":
            options = {"output_logits": True, "return_dict_in_generate": True, "max_new_tokens": 3}
            steps = model.generate(TOKENS, attention_mask=torch.ones_like(TOKENS), **options).logits
        else:
            steps, tokens, cache = [], TOKENS, None
            name = "cache" if "cache" in signature(model.forward).parameters else "past_key_values"
            for _ in range(3):
                output = model(input_ids=tokens, use_cache=True, **{name: cache})
                tokens, cache = (
                    output.logits[:, -1:].argmax(2),
                    output[name if name in output else "past_key_values"],
                )
                steps.append(output.logits[:, -1])
        return torch.stack(steps).double().log_softmax(2)[:, :, 0].sum(0)

    # A wide radius, so that members choose different tokens.
    assert_step_is_that_of_copies(language_model(family).double(), losses, gamma=0.2)


@pytest.mark.parametrize("name", ["linear", "tied", "own RMS norm", "lora"])
def test_the_mean_is_autograds_gradient(name):
    torch.manual_seed(0)
    if name == "lora":  # B starts at zero, and so does the gradient of A
        model, inputs = with_lora(language_model("Llama")), TOKENS

        def losses(tokens):
            return F.cross_entropy(model(tokens).logits[:, 1], tokens[:, 2], reduction="none")
    else:
        make, shape = MODELS[name]
        model, inputs = make(), TOKENS if shape is None else torch.randn(4, *shape)

        def losses(inputs):
            return losses_of(model, inputs)

    parameters = [each for each in model.parameters() if each.requires_grad]
    exact = torch.autograd.grad(losses(inputs).mean(), parameters)
    exact, start = (
        torch.cat([each.flatten() for each in exact]),
        vector(nn.ParameterList(parameters)),
    )
    many = inputs.repeat(5000, *[1] * (inputs.dim() - 1))
    build(model, len(many), normalize=False, lr=1.0).step(lambda: losses(many))
    assert (start - vector(nn.ParameterList(parameters)) - exact).norm() < 0.15 * exact.norm()


def test_steps_are_shares_of_each_tensors_starting_size():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(5, 40), nn.Tanh(), nn.Linear(40, 40), nn.Linear(40, 1))
    model[0].weight.data *= 8
    model[2].weight.data.zero_()
    sizes = [each.detach().square().mean().sqrt() for each in model.parameters()]
    sizes[2] = (3 * 40) ** -0.5  # as nn.Linear would have started
    optimizer, moves = build(model, lr=1e-3), []
    for _ in range(30):
        before = copy.deepcopy(model)
        optimizer.step(lambda: errors(model))
        pairs = zip(before.parameters(), model.parameters(), strict=True)
        moves.append([(old - new).detach().square().mean() for old, new in pairs])
    shares = torch.tensor(moves).mean(0).sqrt() / torch.tensor(sizes) / 1e-3
    assert shares[[0, 2]].tolist() == pytest.approx([1, 1], rel=0.25)


@pytest.mark.parametrize("given", [lambda model: model, lambda model: model.parameters()])
def test_loras_radius_is_the_same_share_of_the_frozen_weight(given):
    peft = pytest.importorskip("peft")
    torch.manual_seed(0)
    base, inputs, outputs = nn.Sequential(nn.Linear(64, 64, bias=False)), torch.randn(64, 64), []
    base[0].weight.data *= 10
    plain = base(inputs).detach()
    model = peft.get_peft_model(base, peft.LoraConfig(r=4, lora_alpha=32, target_modules=["0"]))
    build(given(model), gamma=0.1).step(lambda: outputs.append(model(inputs)) or outputs[-1].sum(1))
    assert (outputs[-1] - plain).norm() / plain.norm() == pytest.approx(0.1, rel=0.25)


@pytest.mark.parametrize("two_sided", [False, True])
def test_it_learns_with_its_defaults_and_queries_never_touch_the_weights(two_sided):
    model = network()
    optimizer = build(model, two_sided=two_sided)

    def closure(inputs):
        assert torch.equal(vector(model), before)
        return errors(model, inputs)

    inputs = INPUTS if two_sided else INPUTS[:1].expand(32, -1)  # one pass needs like rows
    start = errors(model, inputs).mean()
    for _ in range(60):
        before = vector(model)
        optimizer.step(lambda: closure(inputs))
    assert errors(model, inputs).mean() < start / 2


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("two_sided", [False, True])
def test_a_row_that_is_not_finite_costs_only_its_member(two_sided, bad):
    def spoiled(model):
        return errors(model).index_fill(0, torch.tensor(31), bad)

    options = {"steps": 1, "two_sided": two_sided}
    with pytest.warns(RuntimeWarning, match="left that direction out"):
        found = trained(network(), closure=spoiled, **options)
    expected = trained(network(), closure=lambda model: errors(model, INPUTS[:31]), **options)
    torch.testing.assert_close(found, expected)
    assert not torch.equal(found, vector(network()))


def test_a_radius_that_never_changes_a_loss_is_reported():
    with pytest.warns(RuntimeWarning, match="Raise gamma"):
        trained(network(), 10, closure=lambda model: errors(model) > 100)
    factors = iter([1] * 4 + [0] * 24)  # a task that is solved after the first step
    trained(network(), 13, closure=lambda model: next(factors) * errors(model))


def test_a_compiled_model_takes_the_same_steps():
    assert torch.equal(trained(torch.compile(network(), backend="eager"), 2), trained(network(), 2))


def test_micro_batches_go_on_through_the_members():
    model = network()
    optimizer = build(model)
    for inputs in INPUTS.split(8):
        optimizer.estimate(lambda inputs=inputs: errors(model, inputs) / 4)
    optimizer.step()
    torch.testing.assert_close(vector(model), trained(network(), steps=1))


def test_maximize_mirrors_the_loss_and_the_losses_scale_does_not_matter():
    mirrored = trained(network(), closure=lambda model: -64 * errors(model), maximize=True)
    torch.testing.assert_close(mirrored, trained(network()))


@pytest.mark.parametrize("through", ["state_dict", "pickle"])
def test_a_resume_keeps_the_starting_sizes(through):
    model = network()
    optimizer = build(model, lr=0.2)
    for _ in range(3):
        optimizer.step(lambda: errors(model))
    if through == "pickle":
        twin, resumed = pickle.loads(pickle.dumps((model, optimizer)))
    else:
        resumed = build(twin := copy.deepcopy(model), seed=9)
        resumed.load_state_dict(optimizer.state_dict())
    for _ in range(2):
        resumed.step(lambda: errors(twin))
    assert torch.equal(vector(twin), trained(network(), lr=0.2))


def test_layers_can_be_frozen_and_thawed_and_the_padding_row_stays():
    model = nn.Sequential(nn.Embedding(4, 5, padding_idx=1), nn.Linear(5, 1))
    model[1].requires_grad_(False)
    optimizer = build(model)
    for frozen in (model[1].weight, model[1].bias, model[0].weight):
        model.requires_grad_(True)
        frozen.requires_grad_(False)
        before = {each: each.detach().clone() for each in model.parameters()}
        optimizer.step(lambda: losses_of(model, TOKENS))
        assert all(torch.equal(old, each) == (each is frozen) for each, old in before.items())
    assert not model[0].weight[1].any()


@pytest.mark.parametrize("precision", ["autocast", "bfloat16", "float16"])
def test_it_learns_in_16_bits_in_place(precision):
    dtype = torch.float32 if precision == "autocast" else getattr(torch, precision)
    model, inputs = network(dtype), INPUTS.to(dtype)
    optimizer, start = build(model, wire=Seeds(in_place=True)), errors(model, inputs).mean()
    with torch.autocast("cpu", enabled=precision == "autocast"):
        for _ in range(60):
            optimizer.step(lambda: errors(model, inputs))
    assert errors(model, inputs).mean() < start / 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_basis_gives_the_same_bits_in_any_order_and_any_stretches(dtype):
    shapes = [torch.Size(each) for each in [(70, 9), (), (13,), (3, 4, 5), (1, 200)]]
    segments = layout.select([{"params": [nn.Parameter(torch.ones(each)) for each in shapes]}])
    scales = [0.3, 1.0, 2.0, 0.01, 5.0]
    basis, keys, amounts = RankOneSigns(segments, scales), range(100), randn(0, 100).tolist()
    base = randn(1, segments[-1].span.stop).to(dtype)
    whole, parts = torch.empty_like(base), base.clone()
    basis(whole, base, keys, amounts, 0, scale=0.9)
    for start in range(0, len(base), 37):
        part = parts[start : start + 37]
        basis(part, part, keys[::-1], amounts[::-1], start, scale=0.9)
    assert torch.equal(whole, parts)
    sizes = (
        torch.tensor(scales).double().repeat_interleave(torch.tensor([s.numel() for s in shapes]))
    )
    total = sum(amount * direction(key, shapes) for key, amount in zip(keys, amounts, strict=True))
    torch.testing.assert_close(whole.double(), 0.9 * base + sizes * total, atol=1e-3, rtol=1e-6)


def test_tune_makes_no_pass_and_takes_shorter_steps_in_a_longer_run():
    def sizes(model, steps, **options):
        return tune(build(model, **options), lambda _: pytest.fail("a pass"), [None], steps)

    model = network()
    short, long = sizes(model, 400), sizes(model, 40_000)
    assert (short.lr / long.lr, short.gamma) == pytest.approx((10, long.gamma))
    assert sizes(model, 100, gamma=0.01).gamma == 0.01
    model[0].weight.data[0, 0] = 1.0  # which no fresh nn.Linear holds
    assert sizes(model, 100).gamma < short.gamma / 3
    with pytest.raises(ValueError, match="normalize=True"):
        sizes(model, 100, normalize=False)


def test_tune_disturbs_a_deep_trained_model_no_more_than_a_shallow_one():
    def change_of_the_outputs(depth):
        torch.manual_seed(0)
        model = nn.Sequential(*(nn.Linear(32, 32, bias=False) for _ in range(depth)))
        for layer in model:
            nn.init.orthogonal_(layer.weight)
        inputs, seen, optimizer = torch.randn(32, 32), [], build(model)
        tune(optimizer, lambda _: pytest.fail("a pass"), [None], 100)
        before = model(inputs).detach()
        optimizer.step(lambda: seen.append(model(inputs)) or seen[-1].square().mean(1))
        return float((seen[0] - before).norm() / before.norm())

    assert change_of_the_outputs(144) == pytest.approx(change_of_the_outputs(16), rel=0.2)


def test_what_it_refuses():
    model = nn.Sequential(nn.Unflatten(1, (1, 5)), nn.Conv1d(1, 1, 5), nn.Flatten())
    with pytest.raises(ValueError, match=r"population.*1\.weight, 1\.bias.*requires_grad_"):
        trained(model)
    with pytest.raises(ValueError, match='reduction="none"'):
        trained(network(), closure=lambda model: errors(model).mean())
    with pytest.raises(ValueError, match="mask rows that have finished"):
        trained(network(), closure=lambda model: errors(model) + model(INPUTS[:9]).sum())
    with pytest.raises(ValueError, match="at least two"):
        trained(network(), closure=lambda model: errors(model, INPUTS[:1]), two_sided=False)
    with pytest.raises(ValueError, match="members"):
        Population(1, two_sided=False)
    with pytest.raises(RuntimeError, match=r"step\(closure"):
        build(network()).ask()
    with pytest.raises(ValueError, match="population does not"):
        Simulation(torch.zeros(2, 3), torch.full((2, 2), 0.5), estimator="population")
