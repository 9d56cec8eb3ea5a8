"""Lasso and elastic-net paths."""
