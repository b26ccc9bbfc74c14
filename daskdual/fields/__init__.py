"""All that knows of space and time.

A *field* is one or more variables that vary over a grid and in time. Its values form the matrix
X, with a row for each point and a column for each time step. Its dual matrix is

    A_s = L X P        A_i = A_s D

where L leaves points out and scales the rest, P takes functions of time off each point, and D is
the stencil of the time derivative.

Start at `field.py`, which holds the model that a matrix and its results carry. `opened.py`
leads from an input to that matrix, by way of `reading/` and `preprocessing/`.
"""
