"""The model of a matrix of numbers, at a cost for each entry and none for a gap."""
