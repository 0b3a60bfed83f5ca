"""Methods that read the rows in chunks, and hold no array over all examples and outputs."""
