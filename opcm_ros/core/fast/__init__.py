"""The fast solver: Gauss-Newton on the contrast of warped events, with a search beside it.

`solver` decides what to run for a window, and `tracker` takes those steps and keeps the twist. A
step is written once, in `model`. A back end adds only the loops over events and pixels: `portable`
as one JAX program for any device, `cpu` as Numba kernels.
"""
