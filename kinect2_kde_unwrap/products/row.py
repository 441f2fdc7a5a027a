"""What a product is, and how one frame's products are made from each other."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError


@dataclass(frozen=True)
class Product:
    """`make(job, out, *sources)` fills `out`. A product without it comes from the back end."""

    name: str
    help: str
    shape: Callable[[Any], tuple[int, ...]]  # of the settings, or for colour of the colorizer
    kind: type[np.generic]
    make: Callable[..., None] | None = None
    sources: tuple[str, ...] = ()
    topic: str = ""
    form: str | tuple[str, ...] = ""  # an image's encoding, a cloud's fields, or LaserScan
    info: str = ""  # the topic of its CameraInfo
    in_bags: bool = False  # whether `decode --format bag` writes it

    transports: tuple[str, ...] = ()  # image_transport's, each a topic below its own

    @property
    def is_cloud(self) -> bool:
        return isinstance(self.form, tuple)


class Table(dict[str, Product]):
    """Products by name. Sources that it does not list are given to each job."""

    def __init__(self, *products: Product) -> None:
        super().__init__({product.name: product for product in products})

    def __missing__(self, name: str) -> Product:
        raise InputError(f"unknown product '{name}'; choose from {', '.join(self)}")

    def needs(self, names: Iterable[str]) -> set[str]:
        """These, and all that they are made from."""
        found = set(names)
        return found.union(*(self.needs(self[name].sources) for name in found if name in self))

    def layout(self, name: str, sizes: Any) -> tuple[tuple[int, ...], np.dtype]:
        return self[name].shape(sizes), np.dtype(self[name].kind)


class Job:
    """One frame's products. Each is made when it is first asked for, in `out` if that has it."""

    def __init__(
        self, table: Table, sizes: Any, names: Iterable[str], out: Mapping[str, NDArray] | None
    ) -> None:
        self.table, self._sizes = table, sizes
        self._targets = {name: self._target(name, (out or {}).get(name)) for name in names}
        self.names = list(self._targets)
        self.made: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self.made:
            product = self.table[name]
            assert product.make, name
            sources = [self[source] for source in product.sources]
            product.make(self, self.claim(name), *sources)
        return self.made[name]

    def finished(self, name: str, organized: bool = True) -> NDArray:
        """As it is handed out: a cloud that is not organised has only its valid points."""
        if organized or not self.table[name].is_cloud:
            return self[name]
        from .kernels import valid_points  # Numba takes a second to import

        points = self[name].reshape(-1, self[name].shape[-1])
        return points[None, : valid_points(points)]

    def claim(self, name: str, spare: NDArray | None = None) -> NDArray:
        """The array of a product that the caller is about to fill; `spare` if nobody keeps it."""
        self.made[name] = (
            self._targets[name] if name in self._targets else self._target(name, spare)
        )
        return self.made[name]

    def _target(self, name: str, given: NDArray | None) -> NDArray:
        shape, kind = self.table.layout(name, self._sizes)
        if given is None:
            return np.empty(shape, kind)
        if given.shape != shape or given.dtype != kind or not given.flags.carray:
            raise InputError(f"out['{name}'] must be a writable, contiguous {kind} {shape} array")
        return given
