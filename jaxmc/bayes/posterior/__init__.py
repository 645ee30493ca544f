"""`Posterior`: its answers, its imputed copies and its file."""
