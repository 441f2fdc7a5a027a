"""The shipped kernels, driven by the real back end: on the host, and on a GPU if there is one."""

import logging

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, Settings, UnavailableError
from kinect2_kde_unwrap import decoder as decoder_module
from kinect2_kde_unwrap.backends.cuda import program
from kinect2_kde_unwrap.backends.cuda.device import Gpu
from support import scenes


@pytest.fixture
def unchecked(monkeypatch):
    """Spares the seconds that the built-in packet takes on the host."""
    monkeypatch.setattr(decoder_module, "check_backend", lambda backend: None)


@pytest.fixture(params=["host", "device"])
def cuda(request):
    if request.param == "host":
        request.getfixturevalue("host_cupy")
        request.getfixturevalue("unchecked")
        return
    try:
        Gpu(0)
    except UnavailableError as error:
        pytest.skip(f"needs a GPU: {error}")


@pytest.mark.parametrize("case", scenes.AGREEMENT_CASES)
def test_cuda_agrees_with_the_reference(cuda, case):
    scenes.assert_case_agrees(Decoder(scenes.CALIBRATION, backend="cuda"), case)


def test_cuda_agrees_with_the_reference_across_frames(cuda):
    scenes.assert_streams_agree("cuda")


def test_cuda_agrees_on_a_reference_recording(cuda, reference):
    hall, settings = reference("hall"), Settings.preset("libfreenect2")
    packet = next(iter(hall))
    actual, expected = (
        Decoder(hall.calibration, settings, backend).decode_products(packet, scenes.IMAGES)
        for backend in ("cuda", "reference")
    )
    scenes.assert_agrees(actual, expected)


@pytest.mark.parametrize(
    ("correct", "faulty", "fault"),
    [
        ("  __syncthreads();\n", "", "shared memory"),
        ("y >= 0 && y < HEIGHT", "y >= -1 && y < HEIGHT", "out of bounds"),
    ],
    ids=["barrier", "bounds"],
)
def test_cuda_faults_are_caught_on_the_host(
    host_cupy, unchecked, monkeypatch, correct, faulty, fault
):
    source = program.source()
    source = source[: source.index('#line 1 "rank.cu"')]  # the rest would only slow the compile
    before, found, after = source.rpartition(correct)
    assert found
    monkeypatch.setattr(program, "source", lambda: before + faulty + after)
    monkeypatch.setattr(program, "KERNELS", tuple(host_cupy.declarations(source)))
    decoder = Decoder(scenes.CALIBRATION, backend="cuda")
    message = f"(measure_disturbance|demodulate_filter): .*{fault}"
    with pytest.raises(host_cupy.KernelFault, match=message):
        decoder.decode_products(scenes.awkward_packet(), ["ir"])


def test_cuda_is_chosen_after_its_check_and_left_when_it_fails(host_cupy, caplog, monkeypatch):
    decoder = Decoder(scenes.CALIBRATION)
    assert decoder.backend == "cuda" and "vote_2" in host_cupy.state.launched
    host_cupy.state.broken = True
    # ROS's launch, if it is installed, stops loggers from propagating.
    monkeypatch.setattr(logging.getLogger(decoder_module.__name__), "propagate", True)
    planes = decoder.decode_products(scenes.awkward_packet(), scenes.IMAGES)
    assert decoder.backend == "cpu" and "the GPU failed" in caplog.text
    scenes.assert_agrees(planes, scenes.reference_products(Settings()))


def test_cuda_that_decodes_wrongly_is_not_chosen(host_cupy, monkeypatch):
    monkeypatch.setattr(host_cupy.RawKernel, "_run", lambda *arguments: None)
    decoder = Decoder(scenes.CALIBRATION)
    assert decoder.backend == "cpu" and "built-in packet" in decoder.describe()


def test_cuda_that_was_asked_for_does_not_fall_back(host_cupy, unchecked):
    decoder = Decoder(scenes.CALIBRATION, backend="cuda")
    host_cupy.state.broken = True
    with pytest.raises(host_cupy.CUDARuntimeError):
        decoder.decode(scenes.awkward_packet())


def test_cuda_frame_is_one_upload_and_one_download_of_what_was_asked(host_cupy, unchecked):
    decoder, state = Decoder(scenes.CALIBRATION, backend="cuda"), host_cupy.state
    state.calls.clear()
    decoder.configure(Settings.preset("paper", radius=7))
    ir = decoder.decode_products(scenes.awkward_packet(), ["ir_rect"])["ir_rect"]
    assert state.calls == {
        "upload": 1,
        "upload bytes": 2686464,
        "download": 1,
        "download bytes": 4 * ir.size,
    }
    assert state.launched == ["demodulate_filter"]
    assert (state.device, state.stream) == (None, None)
    np.testing.assert_allclose(ir, scenes.reference_products(Settings())["ir_rect"], atol=1)
