"""The entries on a device, the kernels that sum over them, and small solves."""
