"""The loops over events and pixels as Numba kernels, each the twin of one in `portable`."""
