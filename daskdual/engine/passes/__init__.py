"""The task graphs that read a matrix once, and what they keep in between."""
