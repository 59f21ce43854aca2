"""OPCM as published: the yardstick that the fast solver is measured against."""
