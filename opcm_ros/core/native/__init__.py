"""Machine code that runs without returning to Python.

Between two windows the caches go cold, and a call from Python then costs more than most kernels
take. So a `tape` records calls once and the `player` repeats them. `vectors` compiles formulas for
it, and `machine` has the instructions that Numba lacks.
"""
