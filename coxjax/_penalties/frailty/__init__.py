"""Shared frailties: a random effect for each group, as a penalised term."""
