import compileall
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import kinect2_kde_unwrap
from kinect2_kde_unwrap import UnavailableError, open_recording
from kinect2_kde_unwrap.backends.cuda.device import Gpu
from kinect2_kde_unwrap.cli.main import main
from kinect2_kde_unwrap.recordings.directory import write_directory
from kinect2_kde_unwrap.transport import private_environment, profile_environment
from support import emulated_gpu, released, scenes, usb

REFERENCE = Path(__file__).resolve().parents[2] / "shared/reference"
os.environ.update(private_environment())
os.environ.update(profile_environment())
# Spares the workers fresh pages for each large array, and BLAS threads that spin.
os.environ.update(MALLOC_MMAP_THRESHOLD_=str(2**25), MALLOC_TRIM_THRESHOLD_=str(2**28))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
emulated_gpu.install()  # before any test imports CuPy

_FILL_CACHES = (
    "from kinect2_kde_unwrap import Decoder; from kinect2_kde_unwrap.simulation import *;"
    "Decoder(synthetic_calibration(), backend='cpu')",
    "from kinect2_kde_unwrap.warm_up import warm_up; warm_up(color=True)",
)


def pytest_configure(config):
    """Compiles once, for all processes. The one that compiles may round a last bit differently."""
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(Path(kinect2_kde_unwrap.__file__).parent, quiet=2)
        for process in [subprocess.Popen([sys.executable, "-c", code]) for code in _FILL_CACHES]:
            process.wait()


@pytest.hookimpl(tryfirst=True)
def pytest_make_collect_report(collector):
    """Reports the launch tests as skipped where their imports would fail."""
    if collector.nodeid.endswith("test_launch.py") and not find_spec("launch_pytest"):
        reason = str(collector.path), 1, "needs launch and launch_pytest, from a full ROS 2"
        return pytest.CollectReport(collector.nodeid, "skipped", reason, [])
    return None


@pytest.fixture
def reference():
    """Opens a recording that comes with libfreenect2's output."""
    if not REFERENCE.is_dir():
        pytest.skip("needs the reference recordings in ../shared/reference")
    return lambda name: open_recording(REFERENCE / name)


@pytest.fixture(scope="session")
def hall_path(tmp_path_factory):
    """A recording of three simulated frames."""
    path = tmp_path_factory.mktemp("recordings") / "hall"
    write_directory(path, scenes.CALIBRATION, scenes.simulator("hall").packets(3))
    return path


@pytest.fixture(scope="session")
def color_path(tmp_path_factory):
    """A recording of three frames of a room; the second has no colour frame."""
    return scenes.write_room(tmp_path_factory.mktemp("recordings") / "color", 3, (0, 2))


@pytest.fixture(scope="session")
def released_path(tmp_path_factory):
    return released.check_out(tmp_path_factory.mktemp("released"))


@pytest.fixture
def shared():
    if not REFERENCE.is_dir():
        pytest.skip("needs the reference data in ../shared")
    return REFERENCE.parent


@pytest.fixture
def cli(capsys):
    """Runs the command, checks its exit status, and returns all that it printed."""

    def run(*arguments, status=0):
        actual = main([str(argument) for argument in arguments])
        printed = "".join(capsys.readouterr())
        assert actual == status, printed
        return printed

    return run


@pytest.fixture
def graph(tmp_path):
    from support.graph import Graph  # imports ROS, which only some tests need

    graph = Graph(tmp_path)
    yield graph
    graph.close()


@pytest.fixture(scope="session")
def usb_libraries(tmp_path_factory):
    return usb.build_libraries(tmp_path_factory.mktemp("usb"))


@pytest.fixture
def sensors(usb_libraries, tmp_path):
    return usb.Sensors(usb_libraries, tmp_path / "sensors")


@pytest.fixture
def host_cupy():
    """Gives the real CuPy a GPU that is emulated on the host; yields its runtime."""
    scenes.need_compiler()
    if not emulated_gpu.install():
        pytest.skip("needs CuPy, on a machine without an NVIDIA driver")
    with emulated_gpu.plugged_in() as runtime:
        yield runtime


@pytest.fixture
def unchecked(monkeypatch):
    """Spares the seconds that the GPU's self-test takes on the host."""
    monkeypatch.setattr("kinect2_kde_unwrap.decoder.check_backend", lambda *arguments: None)


@pytest.fixture
def cuda(request):
    """The machine's GPU if it has one, and otherwise the emulated one."""
    try:
        Gpu(0)
    except UnavailableError:
        request.getfixturevalue("host_cupy")
        request.getfixturevalue("unchecked")
