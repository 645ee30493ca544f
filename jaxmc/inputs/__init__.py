"""From the arguments of a call to checked settings and data on the device."""
