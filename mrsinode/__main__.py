"""`python -m mrsinode`."""

import sys

from mrsinode.cli import main

if __name__ == "__main__":
    sys.exit(main())
