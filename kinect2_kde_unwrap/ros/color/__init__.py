"""The parts of `color_node`: its calibration and its publishers."""
