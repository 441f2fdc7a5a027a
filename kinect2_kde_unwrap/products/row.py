"""What a product is, and how one frame's products are made from each other."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..depth_frame import implementation
from ..errors import InputError
from .reference import to_counts


@dataclass(frozen=True)
class Product:
    """One row of a table of products.

    `make(job, out, *sources)` fills the array `out`. A product without `make` is filled earlier in
    the frame, by the back end or by navigation.
    """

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
    transports: tuple[str, ...] = ()  # image_transport's formats, each on a topic below `topic`

    @property
    def is_cloud(self) -> bool:
        return isinstance(self.form, tuple)


class Table(dict[str, Product]):
    """Products by name. A source that it does not list must be supplied to each job."""

    def __init__(self, *products: Product) -> None:
        super().__init__({product.name: product for product in products})

    def __missing__(self, name: str) -> Product:
        raise InputError(f"unknown product '{name}'; choose from {', '.join(self)}")

    def needs(self, names: Iterable[str]) -> set[str]:
        """The named products, and every product that they are made from."""
        found = set(names)
        return found.union(*(self.needs(self[name].sources) for name in found if name in self))

    def layout(self, name: str, sizes: Any) -> tuple[tuple[int, ...], np.dtype]:
        return self[name].shape(sizes), np.dtype(self[name].kind)


class Job:
    """One frame's products. Each is made on first use, in its array of `out` if there is one."""

    def __init__(
        self,
        table: Table,
        sizes: Any,
        names: Iterable[str],
        out: Mapping[str, NDArray] | None,
        compiled: bool = True,
    ) -> None:
        self.table, self._sizes, self.compiled = table, sizes, compiled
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

    @property
    def functions(self) -> ModuleType:
        return implementation("products.reference", "products.kernels", self.compiled)

    def to_counts(self, image: NDArray, scale: float, out: NDArray) -> None:
        out[...] = to_counts(image, scale)

    def finished(self, name: str, organized: bool = True) -> NDArray:
        """A product as the caller gets it. A cloud that is not organised has only valid points."""
        if organized or not self.table[name].is_cloud:
            return self[name]
        points = self[name].reshape(-1, self[name].shape[-1])
        return points[None, : self.functions.compact_points(points)]

    def claim(self, name: str, spare: NDArray | None = None) -> NDArray:
        """The array to fill with a product. `spare` is used for one that is not returned."""
        self.made[name] = (
            self._targets[name] if name in self._targets else self._target(name, spare)
        )
        return self.made[name]

    def _target(self, name: str, given: NDArray | None) -> NDArray:
        shape, kind = self.table.layout(name, self._sizes)
        if given is None:
            return np.empty(shape, kind)
        if not isinstance(given, np.ndarray):
            raise InputError(f"out['{name}'] must be a NumPy array, or CuPy's for backend 'cuda'")
        if given.shape != shape or given.dtype != kind or not given.flags.carray:
            raise InputError(f"out['{name}'] must be a writable, contiguous {kind} {shape} array")
        return given
