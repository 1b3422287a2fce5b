"""Study files, their stages, and the results folder."""
