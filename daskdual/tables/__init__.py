"""Matrices of samples by features, whose columns are centred without being formed."""
