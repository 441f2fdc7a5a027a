# Merge into your Nav2 parameters, and add "kinect2_layer" to the costmap's plugins before the
# inflation layer. A local costmap takes the same layer, up to its own size.
global_costmap:
  global_costmap:
    ros__parameters:
      kinect2_layer:
        # In a flat layer, a ray that passes over a low obstacle erases it.
        plugin: "nav2_costmap_2d::VoxelLayer"
        enabled: true
        origin_z: 0.0
        z_resolution: 0.125
        z_voxels: 16
        max_obstacle_height: 2.0
        mark_threshold: 0
        unknown_threshold: 15
        observation_sources: marks clears
        marks:
          topic: /kinect2/costmap/obstacle_points
          data_type: PointCloud2
          marking: true
          clearing: false
          # Above what half a degree of pitch makes of the floor at the full range.
          min_obstacle_height: 0.2
          max_obstacle_height: 2.0
          obstacle_min_range: 0.5
          obstacle_max_range: 18.0
        # Rays to the floor and the ceiling clear what they pass, so no height is left out.
        clears:
          topic: /kinect2/costmap/free_points
          data_type: PointCloud2
          marking: false
          clearing: true
          min_obstacle_height: -0.3
          max_obstacle_height: 20.0
          raytrace_min_range: 0.0
          raytrace_max_range: 18.75
