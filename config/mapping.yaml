# For mapping and measuring: depth that is true to the centimetre, for a little more CPU time.
/**/unwrap:
  ros__parameters:
    correct_multipath: true
