"""Penalised fits: ridge, splines, frailty, Firth's correction and the elastic net."""
