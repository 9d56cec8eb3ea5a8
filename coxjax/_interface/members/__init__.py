"""The members of `CoxFit`, as base classes with one subject each."""
