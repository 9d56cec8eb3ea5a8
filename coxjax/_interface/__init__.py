"""The entry points that users call, and the results that they get back."""
