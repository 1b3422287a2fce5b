"""Models, and the ways to run them on a batch of parameter sets."""
