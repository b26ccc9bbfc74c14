"""Readers, and the stores that daskdual writes."""
