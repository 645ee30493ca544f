"""The steps that ADMM and ALS share."""
