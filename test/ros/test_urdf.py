"""The robot model names its frames as the launch file does."""

from pathlib import Path

import pytest

xacro = pytest.importorskip("xacro", reason="needs xacro")
MODEL = Path(__file__).resolve().parents[2] / "urdf/kinect2.urdf.xacro"


def test_a_nested_namespace_gives_the_launch_files_frames(tmp_path):
    (file := tmp_path / "robot.xacro").write_text(f"""
<robot name="r" xmlns:xacro="http://www.ros.org/wiki/xacro">
  <xacro:include filename="{MODEL}"/>
  <xacro:kinect2 parent="base" name="/cart/front"><origin/></xacro:kinect2>
</robot>""")
    links = xacro.process_file(str(file)).getElementsByTagName("link")
    names = {each.getAttribute("name") for each in links}
    assert names == {"cart_front_link", "cart_front_ir_optical_frame"}
