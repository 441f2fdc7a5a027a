"""The ways to run the decode: the reference, the CPU and CUDA."""
