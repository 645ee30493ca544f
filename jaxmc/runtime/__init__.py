"""Compiling, devices and meshes, padded shapes, checkpoints and progress."""
