"""What users pass for an array: its kind, its dtype, its packing and its chunks."""
