"""The public functions: validate, plan, run the algorithm, and return its result."""
