"""Arrays, frames and files to checked triplets and labels. Nothing here is traced."""
