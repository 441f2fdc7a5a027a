# For a costmap. Nav2 copies each cloud whole and casts a ray to each point, so the cloud is thin
# where that costs nothing: its cells are narrow, but its voxels are tall.
/**/unwrap:
  ros__parameters:
    cloud_stride: 1
    cloud_row_stride: 3
    cloud_organized: false
    max_rate: 10.0
    # The robot's frame on the floor, such as base_footprint. If it is set, TF gives the mount at each
    # packet's stamp, in place of the mount_ values below.
    base_frame: ""
    # The robot's own parts in view: x_min, x_max, y_min, y_max, z_min, z_max of each box, in metres.
    # For example, a deck 0.3 m high that reaches 0.4 m ahead:
    # body_boxes: [-0.2, 0.4, -0.2, 0.2, 0.0, 0.3]
    # What the robot can drive over: metres up, metres down, and radians.
    max_step: 0.02
    max_drop: 0.095
    max_slope: 0.22
    # The floor is found without these. Set mount_roll if the sensor is upside down (3.14) or in
    # portrait (1.57 with its right side down), and the others if the robot may start with no
    # floor in view.
    mount_height: 0.0
    mount_pitch: 0.0
    mount_roll: 0.0
    # The heights above the floor that `scan` takes in.
    scan_min_height: 0.05
    scan_max_height: 1.5
