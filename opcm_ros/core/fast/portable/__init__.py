"""The loops over events and pixels in plain JAX, for a GPU. It is their shortest statement."""
