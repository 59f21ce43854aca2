"""Recordings on disk, one module a layout."""
