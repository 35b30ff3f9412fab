from types import SimpleNamespace

import pytest

from skmbo import MassConservingMBOClassifier as MBO
from tests.data import blobs
from tests.devices import ON_DEVICE, as_on_a_gpu

torch = pytest.importorskip("torch")
device_module = pytest.importorskip("skmbo._runtime.device")
pytestmark = ON_DEVICE


@pytest.mark.parametrize(("fraction", "expected"), [(1.0, 430), (0.2, 130), (0.05, 0)])
def test_free_memory_counts_pytorchs_cache_and_the_users_cap(fraction, expected):
    cuda = SimpleNamespace(
        mem_get_info=lambda _: (400, 1000),
        memory_reserved=lambda _: 100,
        memory_allocated=lambda _: 70,
        get_per_process_memory_fraction=lambda _: fraction,
    )
    assert all(hasattr(torch.cuda, name) for name in vars(cuda))
    assert device_module._free_bytes(cuda, None) == expected


def test_sums_are_precise_during_a_step_and_as_the_user_set_them_after_it(device):
    switches = torch.backends.cuda.matmul

    def fail():
        with device_module.Device(device).working():
            assert not switches.allow_fp16_reduced_precision_reduction
            assert not switches.allow_fp16_accumulation
            raise RuntimeError("another fault")

    switches.allow_fp16_accumulation = True
    try:
        with pytest.raises(RuntimeError, match="another fault"):
            fail()
        assert switches.allow_fp16_reduced_precision_reduction
        assert switches.allow_fp16_accumulation
    finally:
        switches.allow_fp16_accumulation = False


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError(), RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED")]
)
def test_cudas_ways_to_run_out_of_memory_get_one_error(device, error):
    with pytest.raises(MemoryError, match="Free some"), device_module.Device(device).working():
        raise error


def test_a_fit_leaves_pytorch_as_it_was(device):
    X, y, _ = blobs(spread=2)
    n_threads, random_state = torch.get_num_threads(), torch.get_rng_state()
    with torch.inference_mode():
        model = MBO(device=device).fit(X, y)
        model.predict(X)
    assert (model.predict(X) == model.transduction_).all()
    assert torch.get_num_threads() == n_threads
    assert torch.get_rng_state().equal(random_state)


@pytest.mark.parametrize(
    "slip",
    [
        lambda tensor: tensor * blobs()[0][0, :2],
        lambda tensor: blobs()[0][0, :2] @ tensor,
        lambda tensor: tensor.numpy(),
        lambda tensor: tensor + torch.ones(2),
    ],
)
def test_the_strict_mode_of_these_tests_finds_what_would_fail_on_a_gpu(slip):
    tensor = torch.ones(2, dtype=torch.float64)
    with pytest.raises((AssertionError, RuntimeError, TypeError)), as_on_a_gpu():
        slip(tensor)
