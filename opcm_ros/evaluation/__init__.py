"""Metrics, benchmark protocols, timing, pictures and a synthetic scene."""
