"""The CPU back end: Numba kernels over explicit SIMD vectors. `method/` defines what they compute.

The kernels work on one image row at a time; `rows.py` describes the layout. They share these short
names:

- `c` is the record `CONSTANTS` of `backends/constants.py`.
- `x` is the first column of a vector, and `y` is an image row.
- `m` is a frequency, `p` a phasor component, `n` a sample and `h` a hypothesis.
- `nw`, `n`, `ne` and so on, in the filters, are neighbours by compass direction.

Sums start from -0.0, because the compiler can remove that addition but not one of 0.0. The order of
floating-point operations is chosen for speed, and changing it changes the last bits of the output.
"""

from ... import simd  # noqa: F401 (it imports Numba, with a message if that fails)
