"""Plans, panels, the TSQR tree and the passes: the only builder of task graphs."""
