"""The floor plane: found in each frame's depth, and tracked across frames."""
