"""The simulator as a likelihood, and the posterior that follows."""
