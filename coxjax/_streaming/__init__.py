"""Fitting files larger than memory, on one machine or several."""
