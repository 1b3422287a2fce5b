"""History matching: waves of runs that rule out what cannot fit."""
