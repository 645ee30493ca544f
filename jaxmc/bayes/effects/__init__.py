"""What groups and time add to a table's cells."""
