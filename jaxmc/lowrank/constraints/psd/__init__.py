"""`PSD`: X = UUᵀ, with its diagonal given or free."""
