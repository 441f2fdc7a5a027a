# Merge into your Nav2 parameters, and add "kinect2_layer" to the plugins of both costmaps, before
# the inflation layer. The costmap's frame must have the floor at z = 0.
# expected_update_rate is in seconds. Nav2 stops when a cloud is missing for longer, so keep it at
# five frame periods or more.
global_costmap:
  global_costmap:
    ros__parameters:
      kinect2_layer:
        # In a flat layer, a ray that passes over a low obstacle erases it.
        plugin: "nav2_costmap_2d::VoxelLayer"
        enabled: true
        # The lowest voxel ends 3 cm above the floor. Low things and edges are marked in it, and
        # only rays to the floor itself clear it.
        origin_z: -0.095
        z_resolution: 0.125
        z_voxels: 16
        min_obstacle_height: -0.15
        max_obstacle_height: 2.0
        mark_threshold: 0
        unknown_threshold: 15
        observation_sources: marks clears
        # The floor is already taken out.
        marks:
          topic: /kinect2/costmap/obstacle_points
          data_type: PointCloud2
          expected_update_rate: 0.5
          marking: true
          clearing: false
          min_obstacle_height: -0.15
          max_obstacle_height: 2.0
          obstacle_min_range: 0.0
          obstacle_max_range: 18.0
        # Rays to the floor and the ceiling clear what they pass, so no height is left out.
        clears:
          topic: /kinect2/costmap/free_points
          data_type: PointCloud2
          expected_update_rate: 0.5
          marking: false
          clearing: true
          min_obstacle_height: -0.5
          max_obstacle_height: 20.0
          raytrace_min_range: 0.0
          raytrace_max_range: 18.75

# The same, up to its own size. ROS's parser takes no YAML aliases.
local_costmap:
  local_costmap:
    ros__parameters:
      kinect2_layer:
        plugin: "nav2_costmap_2d::VoxelLayer"
        enabled: true
        origin_z: -0.095
        z_resolution: 0.125
        z_voxels: 16
        min_obstacle_height: -0.15
        max_obstacle_height: 2.0
        mark_threshold: 0
        unknown_threshold: 15
        observation_sources: marks clears
        marks:
          topic: /kinect2/costmap/obstacle_points
          data_type: PointCloud2
          expected_update_rate: 0.5
          marking: true
          clearing: false
          min_obstacle_height: -0.15
          max_obstacle_height: 2.0
          obstacle_min_range: 0.0
          obstacle_max_range: 6.0
        clears:
          topic: /kinect2/costmap/free_points
          data_type: PointCloud2
          expected_update_rate: 0.5
          marking: false
          clearing: true
          min_obstacle_height: -0.5
          max_obstacle_height: 20.0
          raytrace_min_range: 0.0
          raytrace_max_range: 6.5
