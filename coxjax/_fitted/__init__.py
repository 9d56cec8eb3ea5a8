"""Tests, limits and predictions, as functions of a `Fitted`."""
