"""The `kinect2-kde` command: one module a subcommand."""
