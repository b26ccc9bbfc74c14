"""The algorithms, their options, and the errors of their results."""
