"""What is particular to Metal. The shipped source and launcher run over `stand_in/metal.py`."""

import re
import shutil
import subprocess
import warnings
from functools import partial

import pytest
import torch

import mssim_torch as m
from mssim_torch.check import accuracy, speed, system
from mssim_torch.check.cases import all_cases
from mssim_torch.kernels.metal import ssim as form
from mssim_torch.runtime import operations
from mssim_torch.runtime.gpu import verify
from tests import reference
from tests.conftest import needs_gpp
from tests.reference import assert_agrees, noisy_pair, value_and_grads
from tests.stand_in.metal import INCLUDE, Metal, as_cpp

pytestmark = [needs_gpp, pytest.mark.filterwarnings("ignore:mask keeps")]
CPU = torch.device("cpu")
SANITISED = ("-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
BARRIER = "threadgroup_barrier(mem_flags::mem_threadgroup);"
KINDS = ["step", "L1 and half", "mask", "holes", "map", "15 taps", "signal", "far from zero"]


def compare(kind):
    """Several strips and chunks, in awkward layouts, against the naive formula."""
    shape = (2, 2, 300) if kind == "signal" else (1, 2, 37, 150)
    x, y = noisy_pair(*shape, dtype=torch.float32)
    x = x.movedim(1, -1).contiguous().movedim(-1, 1)
    y = y.repeat_interleave(2, -1)[..., 1::2]
    options = {
        "L1 and half": {"padding": ("zeros", "circular"), "window_size": 5},
        "mask": {"padding": "reflect", "window_size": (4, 7), "mask": torch.rand(shape) > 0.01},
        "holes": {"padding": "zeros", "mask": torch.rand(150) > 0.3, "mask_mode": "renormalize"},
        "map": {"padding": "replicate", "window_size": 3, "weight": torch.rand(37, 1)},
        "15 taps": {"window_size": 15, "sigma": 3.0, "data_range": torch.tensor([[[1]], [[2]]])},
        "far from zero": {"window_size": 3},
    }.get(kind, {})
    given = {"backend": "metal", "spatial_dims": len(shape) - 2, "data_range": 1, **options}
    if kind == "map":
        ours = partial(m.ssim_map, **given)
        assert_agrees(
            ours,
            lambda *pair: torch.stack(reference.maps(*pair, **options)).prod(0),
            x,
            y,
            tolerance=1e-4,
        )
    elif kind == "L1 and half":
        y = y.half()

        def mix(x):
            return 0.8 * (x - y).abs().mean() + 0.2 * (1 - reference.ssim(x, y, **options).mean())

        assert_agrees(partial(m.L1SSIMLoss(**given), target=y), mix, x, tolerance=1e-4)
    else:
        if kind == "far from zero":  # in stripes, so that the threads see different bounds
            x, y = (t + 1000 - torch.arange(150) % 2 for t in (x, y))
        ours = partial(m.ssim, reduction="none", **given)
        assert_agrees(ours, partial(reference.ssim, **options), x, y, tolerance=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("is_backwards", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_metal_in_both_orders_under_the_sanitisers(kind, is_backwards):
    with Metal(is_backwards, flags=SANITISED).in_place_of_mps() as metal:
        compare(kind)
    assert "sweep" in metal.launched


@pytest.mark.slow
def test_the_sanitiser_sees_metal_read_one_row_too_far():
    def edit(source):
        return source.replace("beyond >= int(axis.margin)", "beyond > int(axis.margin)").replace(
            "beyond < 0 ? pixel", "beyond <= 0 ? pixel"
        )

    with (
        Metal(flags=SANITISED, edit=edit).in_place_of_mps(),
        pytest.raises(RuntimeError, match="did not launch"),
    ):
        compare("step")


@pytest.mark.slow
@pytest.mark.parametrize("number", range(5))
def test_metal_fails_without_any_one_barrier(number):
    def edit(source):
        pieces = source.split(BARRIER)
        assert len(pieces) == 6
        return BARRIER.join(pieces[: number + 1]) + BARRIER.join(pieces[number + 1 :])

    def is_right(is_backwards):
        with Metal(is_backwards, edit=edit).in_place_of_mps() as metal:
            try:
                compare("far from zero")
            except (AssertionError, RuntimeError):
                assert metal.launched  # it is not the compiler that has noticed
                return False
        return True

    assert not (is_right(False) and is_right(True))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("clang++"), reason="needs clang")
def test_metal_source_is_cpp14_to_clang_with_its_address_spaces():
    with Metal().in_place_of_mps() as metal:
        for kind in KINDS:
            compare(kind)
        m.ssim(*noisy_pair(12, 12, dtype=torch.bfloat16))
    flags = ["-std=c++14", "-fsyntax-only", "-Wall", "-Wextra", "-Wshadow", "-Wdouble-promotion"]
    command = [
        "clang++",
        "-xc++",
        *flags,
        "-Werror",
        "-Wno-unknown-attributes",
        f"-I{INCLUDE}",
        "-",
    ]
    for source in metal.sources:
        done = subprocess.run(command, input=as_cpp(source), capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert source.isascii()
        assert not re.search(r"\bdouble\b", source)
        shared = re.findall(r"threadgroup float(4?) \w+\[MOST_THREADS\]", source)
        assert 0 < sum(16 if wide else 4 for wide in shared) * form._MOST_THREADS <= 32 * 1024


@pytest.mark.parametrize("most_threads", [32, 96])
def test_metal_keeps_to_the_largest_group_that_its_kernel_allows(most_threads):
    with Metal(most_threads=most_threads).in_place_of_mps():
        compare("15 taps")


def test_auto_picks_metal_checks_it_once_and_repeats_to_the_bit():
    with Metal().in_place_of_mps() as metal:
        results = []
        for width in (20, 20, 23):
            torch.manual_seed(0)
            metal.launched.clear()
            results.append(
                value_and_grads(m.SSIMLoss(), *noisy_pair(12, width, dtype=torch.float32))
            )
        assert list(verify.verdicts.values()) == [None]
    assert metal.launched == ["sweep", "add_up"]  # with both gradients
    assert len(metal.sources) == 1
    torch.testing.assert_close(results[0], results[1], rtol=0, atol=0)


@pytest.mark.parametrize(
    ("metal", "fault"),
    [
        (partial(Metal, edit=lambda source: source + "nonsense"), "did not compile"),
        (partial(Metal, edit=lambda source: source.replace("4.0f *", "4.1f *")), "differs"),
        (partial(Metal, most_threads=16), "only 16 threads"),
    ],
)
def test_a_broken_metal_kernel_gives_one_warning_and_plain_torch(monkeypatch, metal, fault):
    monkeypatch.setattr(operations, "_warned", set())
    call = partial(m.ssim_value_and_grad, *noisy_pair(12, 20, dtype=torch.float32))
    with metal().in_place_of_mps() as broken, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [call(), call()]
        with pytest.raises(RuntimeError, match=fault):
            call(backend="metal")
    assert [fault in str(each.message) for each in caught] == [True]
    assert len(broken.sources) == 1
    torch.testing.assert_close(results, [call(backend="eager")] * 2)


def test_what_metal_cannot_serve(monkeypatch):
    image, volume = torch.rand(20, 20), torch.rand(1, 1, 11, 11, 11)
    with pytest.raises(ValueError, match="needs MPS tensors, got cpu"):
        m.ssim(image, image, backend="metal")
    with Metal().in_place_of_mps() as metal:
        for x, size, reason in [
            (volume, 11, "volumes"),
            (image, 17, "15 taps"),
            (image.double(), 11, "float64"),
        ]:
            call = partial(m.ssim, x, x / 2, window_size=size)
            assert call() == call(backend="eager")
            with pytest.raises(ValueError, match=reason):
                call(backend="metal")
        monkeypatch.delattr(torch.mps, "compile_shader")  # as before torch 2.7
        assert operations.usual_backend(image) != "metal"
        with pytest.raises(RuntimeError, match=r"needs torch 2\.7"):
            m.ssim(image, image, backend="metal")
        monkeypatch.undo()
    assert not metal.launched


@pytest.mark.slow
def test_metal_under_torch_compile():
    pair = noisy_pair(1, 2, 12, 20, dtype=torch.float32)
    torch.compiler.reset()
    compiled = torch.compile(m.SSIMLoss(padding="circular"), fullgraph=True, backend="aot_eager")
    with Metal().in_place_of_mps() as metal:
        assert_agrees(compiled, lambda x, y: 1 - reference.ssim(x, y, padding="circular")[0], *pair)
    assert "sweep" in metal.launched


@pytest.mark.slow
def test_metal_keeps_its_digits_in_a_sum_of_many_equal_parts():
    """Their rounding errors all have one sign."""
    x = torch.full((), 0.3).expand(6000, 1, 1, 3)
    with Metal(most_threads=32, flags=("-O2",)).in_place_of_mps():
        loss = m.SSIMLoss(window_size=1, spatial_dims=2)(x, 3 * x)
    assert abs(loss - 1 + reference.ssim(x[:1], 3 * x[:1], window_size=1)) < 1e-6


@pytest.mark.slow
def test_the_check_tests_and_times_metal(monkeypatch):
    small = ("step", "masked L1, reflect, float16", "globe", "volume", "17 taps", "rho", "weber")
    cases = {name: case for name, case in all_cases().items() if name in small}
    monkeypatch.setattr(accuracy, "all_cases", lambda: cases)
    monkeypatch.setattr(speed, "SHAPES", [(1, 1, 12, 20)])
    with Metal().in_place_of_mps() as metal:
        backends = system.backends_for(CPU)
        assert backends == ["metal", "eager", "numba"]
        assert accuracy.check(CPU, ["metal"]).failures == []
        (table,) = speed.measure(CPU, backends).tables
    assert [row["loss"] for row in table.rows][:3] == backends
    assert len(metal.launched) > len(cases)
