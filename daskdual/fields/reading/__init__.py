"""From an array or a path to a field's values, grids and times. `data.py` is the way in.

Only metadata, coordinates, weights and masks are read here, and none of the values.
"""
