"""Decoded frames and results as files."""
