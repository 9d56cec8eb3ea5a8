"""A scikit-learn estimator for the Cox model."""
