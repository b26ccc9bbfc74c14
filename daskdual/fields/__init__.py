"""All that knows of space and time."""
