"""Users' tables: one reader, and the priors and targets read through it."""
