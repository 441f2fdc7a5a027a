"""A scene of either kind in time: what each of a frame's nine samples sees."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..sensor.calibration import Intrinsics
from . import render
from .conditions import Conditions
from .indirect import IndirectLight
from .rooms import Room
from .scenes import Pose, Scene
from .tracer import Grid, Tracer

_PATHS_A_PIXEL = 8


@dataclass(frozen=True, eq=False)
class Exposure:
    phasors: NDArray  # (frequency, phase step, row, column); one step if nothing moves
    truths: NDArray  # depth at the first, middle and last sample; one image if nothing moves

    @property
    def truth(self) -> NDArray[np.float32]:
        return self.truths[len(self.truths) // 2]


class Stage:
    def __init__(self, scene: Scene | Room, factory: Intrinsics, conditions: Conditions) -> None:
        self._scene, self._conditions = scene, conditions
        self._rays = render.sub_pixel_rays(factory)
        if isinstance(scene, Room):
            self._tracer = Tracer(scene)
            self._grid = Grid(factory.to_ros(), render.rays_every(1, factory.to_ros()), 1)
            self._floor_y = scene.floor_y
        else:  # a furnished room's first box is its floor
            self._floor_y = next((box.pose.position[1] - box.size[1] / 2 for box in scene), 0)
            self._floor_y = self._floor_y if self._floor_y > 0 else 1.0

    def camera(self, pose: Pose, seconds: float) -> Pose:
        """Where the camera is at that time, if `pose` moves it from where the scene puts it."""
        if isinstance(self._scene, Room):
            rest = self._scene.camera
            pose = Pose(pose.position, rest.yaw + pose.yaw, rest.pitch + pose.pitch, pose.roll)
        return self._conditions.driven(pose, seconds)

    def cast(self, camera: Pose, seconds: float, rays: NDArray) -> render.Surfaces:
        if isinstance(self._scene, Room):
            hit = self._tracer.cast(camera, rays)
        else:
            hit = render.cast(self._scene, camera, rays)
        return render.cast(self._conditions.figure(self._floor_y, seconds), camera, rays, hit)

    def expose(self, pose: Pose, seconds: float, multipath: float, scatter: float) -> Exposure:
        """`seconds` is the time of the middle sample, which alone is path-traced in full."""
        scene, conditions, indirect = self._scene, self._conditions, None
        if isinstance(scene, Room) and multipath:
            middle = self.camera(pose, seconds)
            indirect = IndirectLight.of(scene, self._tracer, middle, self._grid, _PATHS_A_PIXEL)

        def moment(sample: int) -> tuple[NDArray, NDArray]:
            now = seconds + (sample - 4) * conditions.sample_interval_ms / 1000
            camera = self.camera(pose, now)
            hit = self.cast(camera, now, self._rays)
            traced = partial(indirect.at, camera) if indirect else None
            return render.shade(hit, self._rays, multipath, scatter, traced), render.true_depth(hit)

        if not conditions.moving:
            phasors, truth = moment(4)
            return Exposure(phasors[:, None], truth[None])
        moments = [moment(sample) for sample in range(9)]
        samples = np.array([phasors[sample // 3] for sample, (phasors, _) in enumerate(moments)])
        truths = np.array([truth for _, truth in moments[::4]])
        return Exposure(samples.reshape(3, 3, *samples.shape[1:]), truths)
