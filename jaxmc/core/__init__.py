"""The observed entries and their layout, row solves, small linear algebra and the objective."""
