"""The files that jaxmc writes: their container, and checkpoints."""
