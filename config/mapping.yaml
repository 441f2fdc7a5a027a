# For mapping and measuring: depth that is true to the centimetre, for a little more CPU time.
/**/unwrap:
  ros__parameters:
    correct_multipath: true
    # This halves the height of small bumps on dim surfaces.
    smooth_depth: true
