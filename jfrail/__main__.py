"""`python -m jfrail`."""

import sys

from jfrail.cli import main

if __name__ == "__main__":
    sys.exit(main())
