"""Analyses of a fit, or of the rows alone. Each asks a fit for the capabilities that it needs."""
