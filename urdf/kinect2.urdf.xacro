<?xml version="1.0"?>
<!-- A Kinect v2. `origin` places ${name}_link, which is at the IR lens with x forward and z up.

     The IR camera's optical frame is the one that the launch file publishes, so both may do so.
     The color node measures the colour camera's; set nominal_color_frame only without that. -->
<robot xmlns:xacro="http://www.ros.org/wiki/xacro">
  <xacro:macro name="kinect2" params="parent name:=kinect2 nominal_color_frame:=false *origin">
    <!-- As in the launch file, the namespace robot1/kinect2 gives robot1_kinect2_link. -->
    <xacro:property name="prefix" value="${str(name).strip('/').replace('/', '_')}"/>
    <joint name="${prefix}_joint" type="fixed">
      <xacro:insert_block name="origin"/>
      <parent link="${parent}"/>
      <child link="${prefix}_link"/>
    </joint>
    <link name="${prefix}_link">
      <visual>
        <origin xyz="-0.033 0.045 0"/>
        <geometry><box size="0.066 0.249 0.044"/></geometry>
        <material name="${prefix}_black"><color rgba="0.12 0.12 0.12 1"/></material>
      </visual>
      <visual>
        <origin xyz="-0.033 0.045 -0.0335"/>
        <geometry><box size="0.06 0.11 0.023"/></geometry>
        <material name="${prefix}_black"/>
      </visual>
      <collision>
        <origin xyz="-0.033 0.045 -0.0115"/>
        <geometry><box size="0.066 0.249 0.067"/></geometry>
      </collision>
    </link>

    <joint name="${prefix}_ir_optical_joint" type="fixed">
      <origin rpy="${-pi/2} 0 ${-pi/2}"/>
      <parent link="${prefix}_link"/>
      <child link="${prefix}_ir_optical_frame"/>
    </joint>
    <link name="${prefix}_ir_optical_frame"/>

    <xacro:if value="${nominal_color_frame}">
      <joint name="${prefix}_rgb_optical_joint" type="fixed">
        <origin xyz="0.052 0 0"/>
        <parent link="${prefix}_ir_optical_frame"/>
        <child link="${prefix}_rgb_optical_frame"/>
      </joint>
      <link name="${prefix}_rgb_optical_frame"/>
    </xacro:if>
  </xacro:macro>
</robot>
