"""Checking a fit: proportional hazards, functional form and influence."""
