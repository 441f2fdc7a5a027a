# For a costmap. Nav2 copies each cloud whole and casts a ray to each point, so the cloud is thin
# where that costs nothing: its cells are narrow, but its voxels are tall.
/**/unwrap:
  ros__parameters:
    cloud_stride: 1
    cloud_row_stride: 3
    cloud_organized: false
    max_rate: 10.0
    # The floor is found without these. Set mount_roll if the sensor is upside down (3.14) or in
    # portrait (1.57 with its right side down), and the others if the robot may start with no
    # floor in view.
    mount_height: 0.0
    mount_pitch: 0.0
    mount_roll: 0.0
    # The heights above the floor that `scan` takes in.
    scan_min_height: 0.05
    scan_max_height: 1.5
