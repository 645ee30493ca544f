"""Imputed copies: a draw of the chains, and chained equations that free it of their prior."""
