"""The `kinect2-kde` command. Each subcommand is one module with `add_arguments` and `run`."""
