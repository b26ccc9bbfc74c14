"""Runs passes over a matrix of blocks. It knows no algorithm, and no field."""
