"""What `admm` and `als` share: a file for each idea that is added to the plain ridge steps."""
