"""The CPU back end: Numba kernels over explicit SIMD vectors."""

from ...extras import import_numba

import_numba()
