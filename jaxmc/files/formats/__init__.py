"""One module for each format that is read or written in place."""
