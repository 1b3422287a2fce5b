"""Gaussian-process emulators of a simulator."""
