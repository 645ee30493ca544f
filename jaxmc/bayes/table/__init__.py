"""The model of a table: latent values behind its cells, and a mixture of rows."""
