"""The parts of `bridge_node`: its sources of frames."""
