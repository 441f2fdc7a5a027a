"""Compiling the kernels, opening a GPU, and leaving one that fails."""

import logging
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, InputError, Settings, UnavailableError
from kinect2_kde_unwrap import decoder as decoder_module
from kinect2_kde_unwrap.backends.cuda import compiler, program
from kinect2_kde_unwrap.backends.cuda.device import Gpu
from kinect2_kde_unwrap.settings import MAX_HYPOTHESES, MAX_RADIUS
from support import emulated_gpu, nvrtc, scenes

# More would leave a Jetson's multiprocessor with fewer than four blocks at a time.
MAX_REGISTERS = 64
SMALL_KERNEL = 'extern "C" __global__ void small(int* out) { *out = 1; }'


@pytest.fixture
def with_nvrtc():
    try:
        compiler.load_nvrtc()
    except UnavailableError as error:
        pytest.skip(f"needs CuPy and NVRTC: {error}")


def test_cuda_kernels_compile_without_spills(with_nvrtc):
    with ThreadPoolExecutor(2) as pool:
        reports = list(pool.map(nvrtc.resources, nvrtc.architectures()))
    assert reports
    for report in reports:
        assert sorted(report) == sorted(program.kernels())
        for name, used in report.items():
            assert used.spill_bytes == used.stack_bytes == used.static_shared_bytes == 0, name
            assert used.registers <= MAX_REGISTERS, name


def test_cuda_kernels_use_every_generated_constant():
    code = re.sub(r"//.*", "", program.kernel_source())
    assert not program.DEFINES.keys() - set(re.findall(r"\w+", code))


def test_cuda_shared_memory_fits_at_the_largest_settings():
    largest = Settings(radius=MAX_RADIUS, hypotheses=MAX_HYPOTHESES)
    assert max(program.vote_shared_bytes(largest), program.FILTER_SHARED_BYTES) <= 48 * 1024


def test_cuda_image_is_cached_and_a_damaged_one_is_compiled_again(
    with_nvrtc, tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    image = compiler.compiled(SMALL_KERNEL, 87)
    (file,) = tmp_path.glob("*/*")
    file.write_bytes(file.read_bytes()[:-100])
    assert compiler.compiled(SMALL_KERNEL, 87) == image != compiler.compiled(SMALL_KERNEL, 75)
    monkeypatch.setattr(compiler, "run_nvrtc", None)
    assert compiler.compiled(SMALL_KERNEL, 87) == image


def test_cuda_says_that_a_gpu_is_too_old(with_nvrtc):
    with pytest.raises(UnavailableError, match="sm_35 is too old"):
        compiler.run_nvrtc(SMALL_KERNEL, 35)


def test_cuda_needs_no_library_of_a_toolkit(host_cupy):
    if not list(Path(sys.prefix).glob("lib/*/site-packages/nvidia/*/lib/libnvrtc.so*")):
        pytest.skip("needs NVRTC from pip, in a virtual environment")
    compiler.run_nvrtc(SMALL_KERNEL, 87)
    Gpu(0)
    maps = Path("/proc/self/maps").read_text()
    loaded = set(re.findall(r"/\S*/lib(?:nvrtc|cudart|nvJitLink|nvvm)\S*", maps))
    assert loaded and all(Path(each).is_relative_to(Path(sys.prefix).resolve()) for each in loaded)


@pytest.mark.parametrize(
    ("status", "cause"), [(35, "driver is missing"), (100, "no CUDA device"), (0, "device 2")]
)
def test_cuda_says_what_is_missing(host_cupy, status, cause):
    host_cupy.status = status
    with pytest.raises(UnavailableError, match=cause):
        Decoder(scenes.CALIBRATION, Settings(cuda_device=2), "cuda")


def test_cuda_without_cupy_names_the_extra_and_auto_uses_the_cpu(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(UnavailableError, match=r"cupy cannot be imported.*cuda12"):
        Decoder(scenes.CALIBRATION, backend="cuda")
    assert re.match("cpu .*cupy cannot be imported", Decoder(scenes.CALIBRATION).describe())


def test_cuda_is_chosen_after_its_check_and_left_when_it_fails(host_cupy, caplog, monkeypatch):
    decoder = Decoder(scenes.CALIBRATION)
    assert decoder.backend == "cuda" and "vote_2" in host_cupy.launched
    host_cupy.is_broken = lambda: True
    # ROS's launch, if it is installed, stops loggers from propagating.
    monkeypatch.setattr(logging.getLogger(decoder_module.__name__), "propagate", True)
    products = decoder.decode_products(scenes.awkward_packet(), iter(scenes.COMPARED_PRODUCTS))
    assert decoder.backend == "cpu" and "the GPU failed" in caplog.text
    scenes.assert_agrees(products, scenes.reference_products(Settings()))
    with pytest.raises(InputError, match="on_device needs backend 'cuda'"):
        decoder.decode_products(scenes.awkward_packet(), ["depth"], on_device=True)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_cuda_that_decodes_wrongly_is_not_chosen(host_cupy):
    host_cupy.runs_work = False
    decoder = Decoder(scenes.CALIBRATION)
    assert decoder.backend == "cpu" and "built-in packet" in decoder.describe()


def test_cuda_that_was_asked_for_does_not_fall_back(host_cupy, unchecked):
    decoder = Decoder(scenes.CALIBRATION, backend="cuda")
    host_cupy.is_broken = lambda: True
    with pytest.raises(RuntimeError, match="LaunchFailure"):
        decoder.decode(scenes.awkward_packet())


def test_cuda_bench_prints_a_table_of_the_kernels(host_cupy, unchecked, cli):
    host_cupy.runs_work = False
    printed = cli("bench", "--backend", "cuda", "--rounds", 1)
    assert "| Kernel | still, ms | turning, ms |" in printed and "\nturning " in printed
    # The emulated GPU reports 1 ms between any two events.
    for row in ("unpack_samples", "vote_2", "project_points"):
        assert f"| {row} | 1.000 | 1.000 |" in printed


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        ("out[i + 1] = 0;", "out of bounds"),
        ("shared[i + 1] = 0;", "out of bounds"),
        ("*(int*)((char*)out + i) = 0;", "misaligned"),
        ("shared[i] = i; __syncthreads(); out[i] = shared[63 - i]; shared[i] = 0;", "race"),
        ("__syncthreads(); out[i] = shared[i];", "unwritten"),
        ("if (i < 32) __syncthreads();", "barrier"),
    ],
)
def test_cuda_faults_are_caught_on_the_host(host_cupy, monkeypatch, body, fault):
    gpu = gpu_with(monkeypatch, f"const int i = threadIdx.x; {body}")
    gpu.launch("test", (1,), (64,), out=[gpu.empty((64,))], shared=256)
    with pytest.raises(emulated_gpu.KernelFault, match=f"test: .*{fault}"):
        gpu.wait()


def test_cuda_approximate_instructions_are_perturbed_on_the_host(host_cupy, monkeypatch):
    gpu = gpu_with(monkeypatch, "out[threadIdx.x] = sqrtf(threadIdx.x * threadIdx.x);")
    roots = gpu.buffer((64,), "f4")
    gpu.launch("test", (1,), (64,), out=[roots])
    errors_ulp = roots.read().view("i4") - np.arange(64, dtype="f4").view("i4")
    assert set(errors_ulp) == {-2, -1, 0, 1, 2}


def gpu_with(monkeypatch, body):
    source = f"""extern __shared__ float shared[];
    extern "C" __global__ void test(float* out) {{ {body} }}"""
    monkeypatch.setattr(program, "kernel_source", lambda: source)
    return Gpu(0)
