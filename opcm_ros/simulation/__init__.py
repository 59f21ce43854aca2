"""The synthetic flight."""
