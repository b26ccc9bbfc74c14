"""Read any box of an array: from memory, from chunk files, from a store or through a graph."""
