"""Path tracing with Mitsuba 3, which keeps each path's length and so its phase."""

import ctypes.util
import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import UnavailableError
from ..extras import require
from ..sensor.calibration import Intrinsics
from ..sensor.geometry import LIGHT_X_M, WHITE_AMPLITUDE, distort
from ..sensor.packet import COMPONENTS, FREQUENCIES
from .render import PHASE_PER_PATH_M, Surfaces
from .rooms import Material, Room, Shape
from .scenes import Pose

# The most surfaces that one path visits.
_BOUNCES = 6
# The cosine of the angle beyond which the light source sends nothing.
_BEAM_EDGE = 0.6
# The beam's intensity falls with this power of the cosine, and a pixel's solid angle with this one.
_BEAM_EXPONENT = 4
_SOLID_ANGLE_EXPONENT = 3
# The lens model may fold back beyond this squared tangent, so points there count as out of view.
_MAX_SQUARED_TANGENT = 1.1
# The most rays that are traced at once, which bounds the memory.
_MAX_BATCH_RAYS = 2**19
# These two guard divisions.
_MIN_COSINE = 1e-3
_TINY_DENSITY = 1e-9
# The versions of LLVM that work with Dr.Jit, newest first.
_LLVM_VERSIONS = range(22, 16, -1)


@cache
def _mitsuba() -> tuple[Any, Any]:
    # Left to itself Dr.Jit may take an older LLVM, and then abort the process.
    found = (ctypes.util.find_library(f"LLVM-{version}") for version in _LLVM_VERSIONS)
    library = os.environ.get("DRJIT_LIBLLVM_PATH") or next(filter(None, found), None)
    if library:
        os.environ["DRJIT_LIBLLVM_PATH"] = library
    mitsuba = require("mitsuba")
    with suppress(ImportError):
        if library:
            mitsuba.set_variant("llvm_ad_mono")
            return mitsuba, require("drjit")
    raise UnavailableError(
        "Mitsuba needs LLVM 17 or later: install it (apt: libllvm19), or set DRJIT_LIBLLVM_PATH"
    )


def check_available() -> None:
    _mitsuba()


def _bsdf(material: Material) -> dict[str, Any]:
    rough = {"distribution": "ggx", "alpha": material.roughness}
    if material.metal:
        inner = {"type": "roughconductor", "specular_reflectance": material.albedo, **rough}
    elif material.roughness:
        paint = {"diffuse_reflectance": material.albedo, "nonlinear": True}
        inner = {"type": "roughplastic", **paint, **rough}
    else:
        inner = {"type": "diffuse", "reflectance": material.albedo}
    return {"type": "twosided", "inner": inner}


def _shape(shape: Shape, bsdf: Any) -> dict[str, Any]:
    mitsuba, _ = _mitsuba()
    centre, half = np.array(shape.pose.position), np.array(shape.size) / 2
    if shape.form == "sphere":
        return {"type": "sphere", "center": centre.tolist(), "radius": half[0], "bsdf": bsdf}
    if shape.form == "cylinder":
        axis = shape.pose.rotation[:, 1] * half[1]
        ends = {"p0": (centre - axis).tolist(), "p1": (centre + axis).tolist()}
        return {"type": "cylinder", **ends, "radius": half[0], "bsdf": bsdf}
    to_world = np.eye(4)
    to_world[:3, :3], to_world[:3, 3] = shape.pose.rotation * half, centre
    return {"type": "cube", "to_world": mitsuba.ScalarTransform4f(to_world), "bsdf": bsdf}


@dataclass(frozen=True)
class Grid:
    """The rays of every `stride`-th pixel of a lens, shaped (row, column, 3)."""

    lens: Intrinsics
    rays: NDArray
    stride: int


class Tracer:
    def __init__(self, room: Room) -> None:
        self._mi, self._dr = _mitsuba()
        materials = {shape.material for shape in room.shapes}
        bsdfs = {material: self._mi.load_dict(_bsdf(material)) for material in materials}
        shapes = {f"s{i}": _shape(each, bsdfs[each.material]) for i, each in enumerate(room.shapes)}
        self._scene = self._mi.load_dict({"type": "scene", **shapes})

    def cast(self, camera: Pose, rays: NDArray) -> Surfaces:
        """Find what each ray hits.

        A glossy surface gets the albedo of a matte one that would send as much light straight back.
        """
        directions, hit = self._first_hits(camera, rays)
        value, _, _, _ = self._towards_light(camera, hit)
        facing = self._dr.abs(self._dr.dot(hit.sh_frame.n, directions))
        albedo = np.pi * value / self._dr.maximum(facing, _MIN_COSINE)
        self._dr.eval(albedo, hit.t, hit.sh_frame.n)
        shape = rays.shape[:2]
        normal = np.array(hit.sh_frame.n).T @ camera.rotation.astype(np.float32)
        depth = np.array(hit.t).reshape(shape) / np.linalg.norm(rays, axis=-1)
        return Surfaces(depth, normal.reshape(rays.shape), np.array(albedo).reshape(shape))

    def indirect(self, camera: Pose, grid: Grid, paths: int) -> NDArray:
        """Trace light of two or more bounces, as (matte or glossy, frequency, row, column).

        The first axis is the kind of the last bounce. Phases are relative to the direct light. The
        lens and the light source are almost at the same point, so each path is also counted in
        reverse, for the pixel that sees its far end. That finds the light that a polished floor
        casts on the walls, which paths from the lens alone almost never do.
        """
        mi, dr = self._mi, self._dr
        height, width = grid.rays.shape[:2]
        pixels, batch = height * width, min(paths, max(1, _MAX_BATCH_RAYS // (height * width)))
        # One array per phasor component, with the matte image followed by the glossy one.
        sums = [dr.zeros(mi.Float, 2 * pixels) for _ in range(COMPONENTS)]
        rays = np.tile(grid.rays.reshape(-1, 3), (batch, 1))
        pixel = dr.arange(mi.UInt32, len(rays)) % pixels
        directions, first = self._first_hits(camera, rays)
        first_cosine = dr.dot(directions, self._vector(camera.rotation[:, 2]))
        dr.eval(first, first_cosine, pixel)

        def add(at: Any, amount: Any, delay_m: Any) -> None:
            lit = amount > 0
            for m, per_metre in enumerate(PHASE_PER_PATH_M.tolist()):
                for part, wave in zip((1, 0), dr.sincos(delay_m * per_metre), strict=True):
                    dr.scatter_reduce(dr.ReduceOp.Add, sums[2 * m + part], amount * wave, at, lit)

        sampler, rounds = mi.load_dict({"type": "independent"}), -(-paths // batch)
        for seed in range(rounds):
            sampler.seed(seed, len(rays))
            hit, throughput, length = first, mi.Float(1), first.t
            for bounce in range(_BOUNCES - 1):
                alive = hit.is_valid()
                sample, weight = hit.bsdf().sample(
                    mi.BSDFContext(), hit, sampler.next_1d(), sampler.next_2d(), alive
                )
                if bounce == 0:
                    first_density = sample.pdf
                    glossy = mi.has_flag(sample.sampled_type, mi.BSDFFlags.Glossy)
                    own = pixel + dr.select(glossy, mi.UInt32(pixels), mi.UInt32(0))
                hit = self._scene.ray_intersect(hit.spawn_ray(hit.to_world(sample.wo)), alive)
                throughput, length = throughput * weight[0], length + hit.t
                value, density, distance, cosine = self._towards_light(camera, hit)
                amount = (
                    np.pi
                    * WHITE_AMPLITUDE
                    * throughput
                    * value
                    * cosine**_BEAM_EXPONENT
                    / distance**2
                )
                amount = dr.select(hit.is_valid() & (cosine > _BEAM_EDGE), amount, 0)
                other, seen = self._pixel_of(camera, grid, hit.p)
                # Multiple importance sampling: the path can also be found from its other end.
                total_density = first_density + density + _TINY_DENSITY
                share = dr.select(seen, first_density / total_density, 1)
                add(own, amount * share, length + distance - 2 * first.t)
                falloff = (first_cosine / cosine) ** (_BEAM_EXPONENT + _SOLID_ANGLE_EXPONENT)
                add(other, dr.select(seen, amount * share * falloff, 0), length - distance)
                sampler.schedule_state()
                dr.eval(hit, throughput, length, first_density, own, sums)
        parts = np.array([np.array(each) for each in sums]).reshape(
            FREQUENCIES, 2, 2, height, width
        )
        return np.nan_to_num(parts[:, 0] + 1j * parts[:, 1]).swapaxes(0, 1) / (rounds * batch)

    def _vector(self, values: Any) -> Any:
        # Without `opaque`, Dr.Jit would compile a new kernel for each pose.
        return self._mi.Vector3f(*(self._dr.opaque(self._mi.Float, float(v)) for v in values))

    def _first_hits(self, camera: Pose, rays: NDArray) -> tuple[Any, Any]:
        world = (rays.reshape(-1, 3) @ camera.rotation.T).astype(np.float32)
        directions = self._dr.normalize(self._mi.Vector3f(np.ascontiguousarray(world.T)))
        origin = self._mi.Point3f(self._vector(camera.position))
        return directions, self._scene.ray_intersect(self._mi.Ray3f(origin, directions))

    def _towards_light(self, camera: Pose, hit: Any) -> tuple[Any, Any, Any, Any]:
        """Connect each hit to the light source.

        Returns the reflectance times its cosine, the probability density of the reverse bounce, the
        distance to the light, and the cosine of the angle from the light's axis.
        """
        mi, dr = self._mi, self._dr
        light = mi.Point3f(self._vector(camera.position + camera.rotation[:, 0] * LIGHT_X_M))
        distance = dr.norm(light - hit.p)
        towards = (light - hit.p) / distance
        lit = hit.is_valid() & ~self._scene.ray_test(hit.spawn_ray_to(light), hit.is_valid())
        value = hit.bsdf().eval(mi.BSDFContext(), hit, hit.to_local(towards), lit)[0]
        reverse = mi.SurfaceInteraction3f(hit)
        reverse.wi = hit.to_local(towards)
        density = hit.bsdf().pdf(mi.BSDFContext(), reverse, hit.wi, lit)
        cosine = -dr.dot(towards, self._vector(camera.rotation[:, 2]))
        return dr.select(lit, value, 0), density, distance, cosine

    def _pixel_of(self, camera: Pose, grid: Grid, points: Any) -> tuple[Any, Any]:
        """Return the flat pixel index at which each point appears, and whether it is in view."""
        dr, lens = self._dr, grid.lens
        offset = points - self._vector(camera.position)
        x, y, z = (dr.dot(offset, self._vector(axis)) for axis in camera.rotation.T)
        u, v = distort(lens, x / z, y / z)
        column, row = (u * lens.fx + lens.cx + 0.5), (v * lens.fy + lens.cy + 0.5)
        column, row = dr.floor(column / grid.stride), dr.floor(row / grid.stride)
        height, width = grid.rays.shape[:2]
        seen = (z > 0) & (x * x + y * y < _MAX_SQUARED_TANGENT * z * z)
        seen &= (column >= 0) & (column < width) & (row >= 0) & (row < height)
        return self._mi.UInt32(dr.select(seen, row * width + column, 0)), seen
