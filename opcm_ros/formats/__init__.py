"""Bytes and files to and from the project's types."""
