"""What daskdual writes: matrices, results and checkpoints, each whole or not at all."""
