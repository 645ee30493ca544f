"""`Linear`: totals of rows and columns, met by the method of multipliers."""
