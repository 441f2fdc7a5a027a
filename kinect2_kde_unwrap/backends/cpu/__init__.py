"""The CPU back end: Numba kernels over explicit SIMD vectors."""
