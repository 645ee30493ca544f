"""`Model`: its answers, new rows and columns, and its file."""
