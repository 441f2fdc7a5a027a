"""A vector type for Numba, and the cache of all kernels."""

from ..extras import import_numba

import_numba()
