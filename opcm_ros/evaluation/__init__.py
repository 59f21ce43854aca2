"""Metrics, benchmark protocols, timing and peers."""
