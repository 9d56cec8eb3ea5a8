"""Survival curves, with and without a model, and tests that compare them."""
