"""Missing and old dependencies, the doctor, and what killed processes leave behind."""

import fcntl
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from kinect2_kde_unwrap import UnavailableError, extras, transport
from kinect2_kde_unwrap.cli import doctor
from kinect2_kde_unwrap.sensor import device
from support import scenes

ROOT = Path(__file__).resolve().parents[1]


def run_with(tmp_path, modules, *arguments):
    for name, source in modules.items():
        (tmp_path / f"{name}.py").write_text(source)
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    command = [sys.executable, "-m", "kinect2_kde_unwrap.cli", *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("raise ImportError('gone')", "cannot be imported"),
        ("__version__ = '0.55.1'", "0.55.1 is too old"),
    ],
)
def test_a_missing_or_old_numba_is_one_line_with_the_command(tmp_path, hall_path, source, cause):
    result = run_with(
        tmp_path, {"numba": source}, "decode", hall_path, "-o", tmp_path / "o", "--backend", "cpu"
    )
    assert result.returncode == 1 and result.stderr.count("\n") == 1
    assert cause in result.stderr and " install" in result.stderr


def test_numba_loads_beside_an_old_coverage(tmp_path, hall_path):
    modules = {"coverage": "class types: pass"}
    result = run_with(tmp_path, modules, "bench", hall_path, "--rounds", 1, "--backend", "cpu")
    assert result.returncode == 0, result.stderr


def test_doctor_outlives_any_check_and_reads_the_system(cli, monkeypatch, tmp_path):
    (tmp_path / "90-kinect2.rules").write_text('ATTR{idVendor}=="045e", ATTR{idProduct}=="02c4"')
    (tmp_path / "rmem_max").write_text("212992\n")
    (tmp_path / "wmem_max").write_text("8388608\n")
    monkeypatch.setattr(doctor, "_UDEV_FOLDERS", [tmp_path])
    monkeypatch.setattr(doctor, "_SOCKET_SETTINGS", tmp_path)
    monkeypatch.setattr(doctor, "SEGMENT_BYTES", 2**60)
    monkeypatch.setattr(doctor, "_expected", lambda: 1 / 0)
    printed = cli("doctor", status=1)
    assert "ZeroDivisionError" in printed and "TOO SMALL" in printed and "udev:       ok" in printed
    assert "sysctl -w net.core.rmem_max=4194304\n" in printed


def test_setup_py_has_every_extra_and_a_missing_one_is_named(monkeypatch):
    setuptools = pytest.importorskip("setuptools", reason="needs setuptools")
    given = {}
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr(setuptools, "setup", lambda **values: given.update(values))
    runpy.run_path("setup.py")
    for name, (modules, packages) in extras.EXTRAS.items():
        assert given["extras_require"][name] == packages
        for module in modules.split():
            monkeypatch.setitem(sys.modules, module, None)
            with pytest.raises(UnavailableError, match=f"'{name}'.* extra"):
                extras.require(module)


@pytest.mark.parametrize("version", ["BEFORE_0_2_1", "CURRENT"])
def test_the_shim_compiles_and_defines_each_function_that_python_calls(tmp_path, version):
    scenes.need_compiler()
    if not Path("/usr/include/libusb-1.0").is_dir():
        pytest.skip("needs libusb-1.0-0-dev")
    flags = "-std=c++11", "-Wall", "-Werror", f"-D{version}", f"-I{ROOT / 'test/support'}"
    subprocess.run(["g++", *flags, "-c", device.SHIM_SOURCE, "-o", tmp_path / "o"], check=True)
    symbols = subprocess.check_output(["nm", tmp_path / "o"], text=True)
    called = set(re.findall(r"\bk2_\w+", Path(device.__file__).read_text()))
    of_first_release = {"k2_open", "k2_read"}  # called only in a shim that was built back then
    assert called - of_first_release == set(re.findall(r" T (k2_\w+)", symbols))
    assert ("setLedStatus" in symbols) == (version == "CURRENT")


def test_only_dead_segments_of_our_size_are_removed(tmp_path):
    sizes = {
        "fastrtps_dead": 65,
        "fastdds_0a": 65,
        "fastrtps_11": 65,
        "fastrtps_22": 1,
        "fastrtps_33": 65,
    }
    for name, mebibytes in sizes.items():
        with (tmp_path / name).open("wb") as file:
            file.truncate(mebibytes * 2**20)
        (tmp_path / f"{name}_el").touch()
        if name != "fastrtps_33":  # just made
            os.utime(tmp_path / f"{name}_el", (0, 0))
    with (tmp_path / "fastrtps_11_el").open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        transport.remove_abandoned_segments(tmp_path)
    assert {each.name[:11] for each in tmp_path.iterdir()} == {
        f"fastrtps_{n}" for n in (11, 22, 33)
    }


@pytest.mark.parametrize(("library", "variable"), [("libfastrtps.so", 0), ("libfastdds.so.3", 1)])
def test_each_fast_dds_gets_its_own_variable(tmp_path, monkeypatch, library, variable):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib" / library).touch()
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    for name in transport.PROFILE_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    assert list(transport.profile_environment()) == [transport.PROFILE_VARIABLES[variable]]
