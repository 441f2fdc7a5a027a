"""What the Kinect v2 sends, and the geometry of its camera."""
