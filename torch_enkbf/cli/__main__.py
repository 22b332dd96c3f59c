"""``python -m torch_enkbf.cli``."""

import sys

from torch_enkbf.cli import main

if __name__ == "__main__":
    sys.exit(main())
