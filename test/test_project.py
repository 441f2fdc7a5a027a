"""The docs, the config files and the layering say what the code does."""

import re
import shlex
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
import yaml

import kinect2_kde_unwrap
from kinect2_kde_unwrap import messages
from kinect2_kde_unwrap.bridge_options import BridgeOptions
from kinect2_kde_unwrap.cli.main import make_parser
from kinect2_kde_unwrap.parameter_files import read_sections, split_parameters, values_for_node
from kinect2_kde_unwrap.settings import GROUPS, Settings
from support import doc_tables

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
OUTPUTS = (messages.PRODUCT_TOPICS | messages.EXTRA_TOPICS | messages.COLOR_TOPICS).values()


def test_the_parameter_tables_are_current():
    text = doc_tables.PAGE.read_text()
    assert doc_tables.updated(text) == text, "run python test/support/doc_tables.py"
    assert sorted(name for names in GROUPS.values() for name in names) == sorted(Settings.specs())


def test_the_reference_lists_every_topic():
    text = doc_tables.PAGE.read_text()
    assert not [each for each in (*messages.RAW_TOPICS, *OUTPUTS) if f"`{each}`" not in text]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_commands_and_examples_work(
    page, hall_path, color_path, tmp_path, monkeypatch, cli
):
    text = page.read_text().replace("\\\n", " ")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for command in re.findall(r"(?m)^(?:\.venv/bin/)?kinect2-kde (.*)$", text):
        make_parser().parse_args(shlex.split(command, comments=True))
    (tmp_path / "hall").symlink_to(hall_path)
    (tmp_path / "rgbd").symlink_to(color_path)
    monkeypatch.chdir(tmp_path)
    if "rgbd_frames" in text:
        cli("decode", "rgbd", "-o", "rgbd_frames", "--format", "numpy")
    for example in re.findall(r"(?s)```python\n(.*?)```", text):
        if "LiveSensor" not in example:  # test_live.py runs that one
            exec(example, {})


@pytest.mark.parametrize(
    "name", ["kinect2.yaml", "navigation.yaml", "mapping.yaml", "fixed_installation.yaml"]
)
def test_shipped_parameter_files_load(name):
    sections = read_sections(ROOT / "config" / name)
    unwrap = values_for_node(sections, "/kinect2/unwrap")
    options, settings = split_parameters(unwrap)
    assert unwrap and unwrap.items() <= (vars(options) | vars(settings)).items()
    BridgeOptions().replace(**values_for_node(sections, "/kinect2/bridge"))


@pytest.mark.parametrize("name", ["kinect2.rviz", "nav2_costmap.yaml"])
def test_other_programs_configs_name_our_topics(name):
    content = yaml.safe_load((ROOT / "config" / name).read_text())
    topics = set(re.findall(r"/kinect2/([\w/]+)", str(content)))
    assert topics and topics <= set(OUTPUTS)


def test_the_robot_model_has_the_frames_as_the_nodes_publish_them(tmp_path):
    xacro = pytest.importorskip("xacro", reason="needs xacro")
    (file := tmp_path / "robot.xacro").write_text(f"""
<robot name="r" xmlns:xacro="http://www.ros.org/wiki/xacro">
  <xacro:include filename="{ROOT}/urdf/kinect2.urdf.xacro"/> <link name="base"/>
  <xacro:kinect2 parent="base"><origin xyz="0 0 1"/></xacro:kinect2>
  <xacro:kinect2 parent="base" name="b" nominal_color_frame="true"><origin/></xacro:kinect2>
</robot>""")
    robot = ElementTree.fromstring(xacro.process_file(str(file)).toxml())
    joints = {each.find("child").get("link"): each for each in robot.iter("joint")}
    assert joints.keys() == {
        *("kinect2_link", messages.OPTICAL_FRAME),
        *("b_link", "b_ir_optical_frame", messages.color_frame_id("b_ir_optical_frame")),
    }
    turns = map(float, joints[messages.OPTICAL_FRAME].find("origin").get("rpy").split())
    assert list(turns) == pytest.approx([-1.5708, 0, -1.5708], abs=1e-4)
    assert robot.find("link[@name='kinect2_link']/collision/geometry/box") is not None


def test_the_manifest_has_the_packages_version():
    assert f"<version>{kinect2_kde_unwrap.__version__}<" in (ROOT / "package.xml").read_text()


def test_imports_point_one_way():
    pytest.importorskip("importlinter", reason="needs import-linter")
    code = "from importlinter.cli import lint_imports; exit(lint_imports(no_cache=True))"
    result = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0 and "3 kept" in result.stdout, result.stdout + result.stderr


def test_the_decoder_loads_neither_colour_nor_the_simulator():
    code = "import sys; from kinect2_kde_unwrap import Decoder; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert ".decoder" in loaded and not re.search(r"unwrap\.(color|simulation)|numba", loaded)
