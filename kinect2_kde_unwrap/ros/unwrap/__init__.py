"""The parts of `unwrap_node`: configuration, calibration, thread count and statistics."""
