"""Comparing models and choosing among them, by refits on the same rows."""
