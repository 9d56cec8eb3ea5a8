"""The members of a fit, by topic.

A member imports what a plain fit and its printout do not need when it is first called.
"""
