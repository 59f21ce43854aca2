"""Bytes to events: one module an encoding, shared by packets and files."""
