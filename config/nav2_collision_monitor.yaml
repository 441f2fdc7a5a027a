# Merge into your Nav2 parameters. The zones suit a robot of 0.2 m radius at 0.5 m/s: fit them to
# yours.
collision_monitor:
  ros__parameters:
    base_frame_id: base_footprint
    odom_frame_id: odom
    cmd_vel_in_topic: cmd_vel_smoothed
    cmd_vel_out_topic: cmd_vel
    state_topic: collision_monitor_state
    transform_tolerance: 0.2
    # The robot stops when the newest scan is older than this, in seconds. Keep it below the
    # costmaps' expected_update_rate: the monitor acts only while the controller sends velocities.
    source_timeout: 0.4
    polygons: [stop, slow]
    # Two beams are half a degree, which any obstacle in these zones covers.
    stop:
      type: circle
      radius: 0.3
      action_type: stop
      min_points: 2
    slow:
      type: circle
      radius: 0.7
      action_type: slowdown
      slowdown_ratio: 0.5
      min_points: 2
    observation_sources: [kinect2]
    kinect2:
      type: scan
      topic: /kinect2/scan
