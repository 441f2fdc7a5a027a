"""Writes point clouds and meshes as binary PLY files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .files import whole_file


def write_ply(
    path: Path,
    vertices: NDArray,
    fields: Sequence[str],
    triangles: NDArray | None = None,
    colors: NDArray | None = None,
) -> None:
    """Write (n, len(fields)) vertices, with optional (m, 3) triangles and (n, 3) RGB colours."""
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(vertices)}"]
    header += [f"property float {field}" for field in fields]
    rows = np.ascontiguousarray(vertices, "<f4").view(np.uint8)
    if colors is not None:
        header += [f"property uchar {channel}" for channel in ("red", "green", "blue")]
        rows = np.hstack([rows, colors.astype(np.uint8)])
    body = rows.tobytes()
    if triangles is not None:
        header += [f"element face {len(triangles)}", "property list uchar int vertex_indices"]
        faces = np.empty(len(triangles), [("count", "u1"), ("indices", "<i4", 3)])
        faces["count"] = 3
        faces["indices"] = triangles
        body += faces.tobytes()
    with whole_file(path) as partial:
        partial.write_bytes("\n".join([*header, "end_header\n"]).encode() + body)
