"""The method in plain float64 NumPy. The CPU and CUDA back ends are tested against it.

Equation numbers are those of Järemo Lawin, Forssén and Ovrén, ECCV 2016. Stages without an
equation number are not in the paper; docs/method.md describes them.

Terms used here and in the back ends:

- sample: one raw correlation measurement, in counts. A pixel has three per frequency.
- phasor: the complex number made from one frequency's samples. Its real and imaginary parts are
  its components.
- whitened: divided by the frame's noise, so that an undisturbed component has variance 1.
- power: the sum of the squared components of all frequencies.
- SNR: power divided by the variance of one component. It is a power ratio, not decibels.
- turns: the unit of phase. One turn is 2 pi radians.
- range: half the path from the light source via the surface to the lens.
- hypothesis: one range that the wrapped phases of a pixel allow.

Constants described as tuned were chosen on simulated scenes.
"""
