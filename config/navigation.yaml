# For a costmap: a cloud of at most a sixteenth of the points, since Nav2 copies each one whole.
/**/unwrap:
  ros__parameters:
    cloud_stride: 4
    cloud_organized: false
    confidence_threshold: 0.6
