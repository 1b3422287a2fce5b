"""Sampling any PyMC model with nutpie, and judging the draws. It knows nothing of simulators."""
