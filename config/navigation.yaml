# For a costmap. Nav2 copies each cloud whole and casts a ray to each point, so the cloud is thin
# where that costs nothing: its cells are narrow, but its voxels are tall.
/**/unwrap:
  ros__parameters:
    cloud_stride: 1
    cloud_row_stride: 3
    cloud_organized: false
    max_rate: 10.0
