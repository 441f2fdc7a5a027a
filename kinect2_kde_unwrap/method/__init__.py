"""The method in plain float64 NumPy, for any frequencies: the oracle for every fast path.

Equation numbers are those of Järemo Lawin, Forssén and Ovrén, ECCV 2016.
"""
