"""Backends: where the blocks of rows live, and how their carries and sums are joined."""
