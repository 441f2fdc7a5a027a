"""Writes decoded frames, calibrations, pictures and plots to files."""
