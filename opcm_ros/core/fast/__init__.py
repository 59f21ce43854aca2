"""The fast solver: Gauss-Newton on the contrast of warped events.

`solver` decides what to run for a window, and one of two back ends runs it: `portable`, a single
JAX program for any device, or `cpu`, the same steps as Numba kernels. Their modules pair up by
name. Every formula and constant of the model stands once, in `geometry` and `costs`, written for
one point so that both can use it; a back end adds only the loops around them.
"""
