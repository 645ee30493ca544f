"""`python -m jaxmc`."""

import sys

from jaxmc.cli import main

if __name__ == "__main__":
    sys.exit(main())
