"""Compartment models: declared with arithmetic, compiled to a numba kernel."""
