"""The parts of `unwrap_node`: configuration, calibration, mount, thread count and diagnostics."""
