# For a sensor that stands still: each pixel also takes in its last 16 frames, while they agree.
/**/unwrap:
  ros__parameters:
    history_frames: 16
