"""Results as pictures and video."""
