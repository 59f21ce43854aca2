"""Bytes and files to and from the project's types, one module a format."""
