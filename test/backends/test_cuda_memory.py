"""What a frame copies between the host and the GPU, and where its products end up."""

import gc

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, InputError, Settings
from kinect2_kde_unwrap.backends.cuda import program
from kinect2_kde_unwrap.products.table import PRODUCTS
from kinect2_kde_unwrap.sensor.packet import HEIGHT, USED_BYTES, WIDTH
from support import scenes

QUICK = Settings(radius=1, adaptive_passes=1)
IMAGE_BYTES = 4 * HEIGHT * WIDTH
# The host reads a summary for the floor, and again after the mirror images are removed.
SUMMARIES_BYTES = 2 * 4 * np.prod(program.SUMMARY_SHAPE)


def room():
    return scenes.simulator("room").packet()


def on_cpu(names, settings=QUICK):
    return Decoder(scenes.CALIBRATION, settings, "cpu").decode_products(room(), names)


@pytest.fixture
def gpu(host_cupy, unchecked):
    return host_cupy


def test_cuda_downloads_only_what_is_read_and_allocates_once(gpu):
    decoder = Decoder(scenes.CALIBRATION, QUICK.replace(cuda_device=1), "cuda")
    decoder.decode_products(room(), ["depth"])
    gpu.bytes.clear()
    decoder.decode_products(room(), ["depth"])
    assert gpu.bytes == {"uploaded": USED_BYTES, "downloaded": IMAGE_BYTES + SUMMARIES_BYTES}
    assert gpu.current_device == 0


def test_cuda_does_not_unwrap_for_ir_alone(gpu):
    decoder = Decoder(scenes.CALIBRATION, Settings.preset("paper"), "cuda")
    ir = decoder.decode_products(room(), ["ir_rect"])["ir_rect"]
    assert gpu.launched == ["unpack_samples", "demodulate_filter", "rectify_to_counts"]
    assert gpu.bytes["downloaded"] == ir.nbytes
    np.testing.assert_allclose(ir, on_cpu(["ir_rect"])["ir_rect"], atol=1)


@pytest.mark.parametrize("is_integrated", [False, True])
@pytest.mark.parametrize("can_register", [False, True])
def test_cuda_pins_an_array_that_is_reused_and_maps_shared_memory(gpu, is_integrated, can_register):
    gpu.is_integrated, gpu.can_register = is_integrated, can_register
    decoder = Decoder(scenes.CALIBRATION, QUICK, "cuda")
    out, expected = np.empty((HEIGHT, WIDTH), np.uint16), on_cpu(["ir_rect"])["ir_rect"]
    for is_reused in (False, True):
        out.fill(0)
        gpu.bytes.clear()
        assert decoder.decode_products(room(), ["ir_rect"], {"ir_rect": out})["ir_rect"] is out
        np.testing.assert_allclose(out, expected, atol=1)
        assert (out.ctypes.data in gpu.pinned_memory) == (is_reused and can_register)
    assert gpu.bytes == (
        {} if is_integrated else {"uploaded": USED_BYTES, "downloaded": out.nbytes}
    )
    del decoder
    gc.collect()
    assert out.ctypes.data not in gpu.pinned_memory


def test_cuda_agrees_on_a_gpu_that_shares_the_hosts_memory(gpu):
    gpu.is_integrated = True
    scenes.assert_case_agrees(Decoder(scenes.CALIBRATION, backend="cuda"), "limits")


def test_cuda_returns_and_fills_cupy_arrays_without_a_download(gpu):
    import cupy

    decoder, names = Decoder(scenes.CALIBRATION, QUICK, "cuda"), ["depth", "depth_rect", "points"]
    out = {"points": cupy.empty(*PRODUCTS.layout("points", QUICK))}
    products = decoder.decode_products(room(), names, out, on_device=True)
    assert gpu.bytes["downloaded"] == SUMMARIES_BYTES and products["points"] is out["points"]
    scenes.assert_agrees({name: each.get() for name, each in products.items()}, on_cpu(names))


def test_cuda_uploads_what_the_host_makes_for_a_caller_on_the_gpu(cuda):
    settings, names = QUICK.replace(cloud_organized=False), ["depth", "points", "scan", "ambient"]
    decoder = Decoder(scenes.CALIBRATION, settings, "cuda")
    on_host = decoder.decode_products(room(), names)
    assert on_host["points"].shape == (1, np.isfinite(on_host["depth"]).sum(), 5)
    decoder.reset()
    for name, array in decoder.decode_products(room(), names, on_device=True).items():
        np.testing.assert_array_equal(array.get(), on_host[name], name)


def test_cuda_and_the_cpu_refuse_a_wrong_cupy_array(cuda):
    import cupy

    right, decoder = cupy.empty((HEIGHT, WIDTH), "f4"), Decoder(scenes.CALIBRATION, backend="cuda")
    for wrong in (right[1:], right.view("i4"), cupy.empty((WIDTH, HEIGHT), "f4").T):
        with pytest.raises(InputError, match="contiguous float32"):
            decoder.decode_products(room(), ["depth"], {"depth": wrong})
    with pytest.raises(InputError, match="must be a NumPy array"):
        Decoder(scenes.CALIBRATION, backend="cpu").decode_products(
            room(), ["depth"], {"depth": right}
        )
