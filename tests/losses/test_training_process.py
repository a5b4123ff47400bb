"""The loss among everything else that a training process does."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from torch.func import grad, hessian, jacrev, vmap
from torch.utils.checkpoint import checkpoint

from mssim_torch import L1SSIMLoss, MSSSIMLoss, SSIMLoss, ssim, ssim_map, ssim_value_and_grad
from mssim_torch.functional.options import Options
from mssim_torch.functional.problem import prepare
from mssim_torch.kernels.ssim.operator import flatten, ssim_pass
from tests import reference
from tests.reference import noisy_pair, value_and_grads

LOSSES = {
    "ssim": SSIMLoss,
    "masked": partial(SSIMLoss, mask=torch.arange(24) > 2, padding="reflect", data_range=[1, 2]),
    "l1": L1SSIMLoss,
    "multiscale": partial(MSSSIMLoss, scale_weights=(0.4, 0.6)),
}


@pytest.fixture(params=LOSSES)
def loss(request):
    return LOSSES[request.param]()


@pytest.fixture
def pair():
    return noisy_pair(2, 2, 23, 24, dtype=torch.float32)


def test_backward_twice(loss, pair):
    x, y = pair
    value = loss(x.requires_grad_(), y)
    value.backward(retain_graph=True)
    once = x.grad.clone()
    (3 * value).backward(retain_graph=True)
    value.backward()
    torch.testing.assert_close(x.grad, 5 * once)


def test_a_repeated_call_follows_its_module_and_images(pair):
    loss, (x, y) = L1SSIMLoss(), pair
    changes = {"data_range": 2, "ssim_weight": 0.7, "reduction": "sum", "window_size": [3, 5]}
    for count in range(len(changes) + 1):
        options = dict(list(changes.items())[:count])
        for name, value in options.items():
            setattr(loss, name, value)
        for images in 2 * [(x, y), (x[0], y[0]), (x[..., 1:], y[..., 1:].double())]:
            assert loss(*images) == L1SSIMLoss(**options)(*images)
        with pytest.raises(ValueError, match="same shape"):
            loss(x, y[..., 1:])


def test_changing_an_input_before_backward_is_caught(pair):
    x, y = pair
    value = ssim(x.requires_grad_(), y)
    y += 1
    with pytest.raises(RuntimeError, match="inplace"):
        value.backward()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_a_graph(loss, pair, mode):
    expected = loss(pair[0].requires_grad_(), pair[1])
    with mode():
        value = loss(*pair)
    assert not value.requires_grad
    torch.testing.assert_close(value, expected)


def test_autocast_changes_nothing(backend, pair):
    function, pair = backend.bind(ssim), backend.put(*pair)
    with torch.autocast(backend.device, torch.bfloat16):
        got = value_and_grads(function, *pair)
    torch.testing.assert_close(got, value_and_grads(function, *pair), rtol=0, atol=0)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing(loss, pair, reentrant):
    x, y = pair
    checkpoint(lambda x: loss(x.sin(), y), x.requires_grad_(), use_reentrant=reentrant).backward()
    torch.testing.assert_close(x.grad, torch.autograd.grad(loss(x.sin(), y), x)[0])


@pytest.mark.slow
@pytest.mark.parametrize("dynamic", [None, True])
def test_compiles_as_one_graph(loss, pair, dynamic):
    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True, dynamic=dynamic, backend="aot_eager")
    for images in (pair, noisy_pair(2, 2, 30, 24, dtype=torch.float32)):
        torch.testing.assert_close(
            value_and_grads(compiled, *images), value_and_grads(loss, *images)
        )


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
def test_multiscale_needs_two_graphs_for_any_sizes(masked):
    torch.compiler.reset()
    graphs, loss = [], MSSSIMLoss(scale_weights=(0.2, 0.3, 0.5))

    def keep(graph, _):
        graphs.append(graph)
        return graph

    compiled = torch.compile(loss, fullgraph=True, dynamic=True, backend=keep)
    for step in range(12):
        x, y = noisy_pair(2, 3, 48 + step, 48 + 3 * step, dtype=torch.float32)
        options = {"mask": torch.ones_like(x, dtype=torch.bool)} if masked else {}
        got = value_and_grads(partial(compiled, **options), x, y)
        torch.testing.assert_close(got, value_and_grads(loss, x, y))
    assert len(graphs) <= 2


@pytest.mark.slow
def test_compiles_with_inductor(pair):
    def function(x, y):
        return ssim(x.sigmoid(), y) + ssim_map(x, y, padding="replicate").square().mean()

    compiled = torch.compile(function, fullgraph=True)
    torch.testing.assert_close(value_and_grads(compiled, *pair), value_and_grads(function, *pair))


@pytest.mark.parametrize("function", [ssim_value_and_grad, grad(ssim)])
def test_gradient_functions_compile(pair, function):
    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(*pair), function(*pair))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .grad attribute")  # raised by opcheck itself
@pytest.mark.parametrize("output", ["planes", "map"])
def test_operator_registration(pair, output):
    problem = prepare(pair[0].requires_grad_(), pair[1], Options(padding="reflect"))
    arguments = flatten(problem.operands(), problem.plan.but(output=output), output != "map", False)
    assert set(torch.library.opcheck(ssim_pass, arguments).values()) == {"SUCCESS"}


def test_func_transforms(loss, pair):
    x, y = pair
    xs = torch.stack([x, x.flip(-1), x / 2]).requires_grad_()
    values = torch.stack([loss(each, y) for each in xs])
    (gradients,) = torch.autograd.grad(values.sum(), xs)
    batched = vmap(loss, (0, None))
    torch.testing.assert_close(grad(loss)(x, y), gradients[0])
    torch.testing.assert_close(batched(xs, y), values)
    torch.testing.assert_close(vmap(grad(loss), (1, None))(xs.movedim(0, 1), y), gradients)
    torch.testing.assert_close(grad(lambda xs: batched(xs, y).sum())(xs), gradients)
    torch.testing.assert_close(torch.autograd.grad(batched(xs, y).sum(), xs)[0], gradients)


def test_higher_func_transforms(double_backend):
    x, y = noisy_pair(1, 1, 4, 5)
    options = {"window_size": 3, "backend": double_backend}
    expected = hessian(lambda x: reference.ssim(x, y, window_size=3)[0])(x)
    for second in (hessian, lambda function: jacrev(jacrev(function))):
        torch.testing.assert_close(second(lambda x: ssim(x, y, **options))(x), expected)
    expected = jacrev(lambda x: torch.stack(reference.maps(x, y, window_size=3)).prod(0))(x)
    torch.testing.assert_close(jacrev(lambda x: ssim_map(x, y, **options))(x), expected)


def test_modules_copy_and_hold_no_state(loss, pair):
    assert not loss.state_dict()
    for twin in (pickle.loads(pickle.dumps(loss)), copy.deepcopy(loss).half()):
        assert twin(*pair) == loss(*pair)
        assert repr(twin) == repr(loss)
    assert loss(*[t.to("meta") for t in pair]).is_meta


def test_python_threads(request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    pairs = [noisy_pair(2, 3, 60 + i, 90, dtype=torch.float32) for i in range(4)] * 8
    with ThreadPoolExecutor(4, initializer=torch.set_num_threads, initargs=(2,)) as pool:
        results = list(pool.map(lambda pair: value_and_grads(ssim, *pair), pairs))
    torch.testing.assert_close(results, [value_and_grads(ssim, *p) for p in pairs], rtol=0, atol=0)
