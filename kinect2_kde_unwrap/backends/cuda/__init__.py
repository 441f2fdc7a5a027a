"""The CUDA back end: CuPy raw kernels. CuPy itself is imported only when a GPU is asked for."""
