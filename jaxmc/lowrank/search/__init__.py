"""The choice of the settings that a call to `fit` left out."""
