# Merge into your Nav2 parameters, and add "kinect2_layer" to the costmap's plugins before the
# inflation layer. A local costmap takes the same layer, up to its own size.
global_costmap:
  global_costmap:
    ros__parameters:
      kinect2_layer:
        plugin: "nav2_costmap_2d::ObstacleLayer"
        enabled: true
        max_obstacle_height: 2.0
        observation_sources: marks clears
        marks:
          topic: /kinect2/depth/points
          data_type: PointCloud2
          marking: true
          clearing: false
          # Above what half a degree of pitch makes of the floor at the full range.
          min_obstacle_height: 0.2
          max_obstacle_height: 2.0
          obstacle_min_range: 0.5
          obstacle_max_range: 18.0
        # The floor's points must not mark, but their rays do show free space.
        clears:
          topic: /kinect2/depth/points
          data_type: PointCloud2
          marking: false
          clearing: true
          min_obstacle_height: -0.3
          max_obstacle_height: 2.0
          raytrace_min_range: 0.5
          raytrace_max_range: 18.75
