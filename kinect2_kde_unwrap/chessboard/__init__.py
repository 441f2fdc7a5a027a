"""Calibration from views of a chessboard."""
