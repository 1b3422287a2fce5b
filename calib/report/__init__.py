"""Figures, tables and pages. Draws what it is given and computes no statistics."""
