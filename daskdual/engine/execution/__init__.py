"""Task graphs, and running them on whichever scheduler is active."""
