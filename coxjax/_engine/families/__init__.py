"""Families: given the predictor and the weights, what is the log likelihood?"""
