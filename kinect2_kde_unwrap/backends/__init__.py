"""Three implementations of the method: the NumPy reference, Numba on the CPU, and CUDA."""
