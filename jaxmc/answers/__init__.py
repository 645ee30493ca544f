"""What the calls return, the answers that those results share, and their files."""
