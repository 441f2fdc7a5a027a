"""The CPU back end: Numba kernels over explicit SIMD vectors."""

from ... import simd  # noqa: F401 (it imports Numba, with a message if that fails)
