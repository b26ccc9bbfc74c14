"""How a matrix is cut, and the memory and the reads that this takes. No data is read here."""
