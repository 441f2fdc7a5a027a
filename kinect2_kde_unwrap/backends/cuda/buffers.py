"""The memory of a frame's images and products. It is kept, so that later frames allocate none."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .device import Buffer, DeviceArray, Gpu, Shape


@dataclass
class _Target:
    """The array that the caller last gave for a product."""

    array: NDArray
    frames: int = 0  # in a row
    pinned: Buffer | None = None


class Buffers:
    def __init__(self, gpu: Gpu) -> None:
        self._gpu = gpu
        self._own: dict[tuple[str, bool], Buffer] = {}
        self._targets: dict[str, _Target] = {}

    def own(
        self, name: str, shape: Shape, kind: DTypeLike = np.float32, may_map: bool = False
    ) -> Buffer:
        """Return the buffer of this name. It is allocated anew if its shape has changed."""
        key = name, may_map and self._gpu.shares_host_memory
        if key not in self._own or self._own[key].host.shape != shape:
            self._own[key] = self._gpu.buffer(shape, kind, may_map)
        return self._own[key]

    def for_result(self, name: str, target: NDArray | DeviceArray) -> Buffer:
        """Return a buffer for a product. Where possible, one of its sides is `target` itself."""
        is_on_host = isinstance(target, np.ndarray)
        own = self.own(name, target.shape, target.dtype, may_map=is_on_host)
        if not is_on_host:
            return Buffer(self._gpu, target, own.host, is_mapped=False)
        last = self._targets.get(name)
        if last is None or last.array is not target:
            last = self._targets[name] = _Target(target)
        last.frames += 1
        # Pinning costs more than one copy, so it is for arrays that are reused, as a node's are.
        if last.frames == 2:
            last.pinned = self._gpu.pin(target, own.device)
        return last.pinned or own
