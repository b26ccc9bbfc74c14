"""One run from an input to a result, for the library and the command alike."""
