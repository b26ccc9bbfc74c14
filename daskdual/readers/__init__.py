"""One reader for each format. Each lists a file's variables, and loads one when asked."""
