"""Derivatives through a fit, by the implicit function theorem."""
