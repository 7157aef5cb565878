"""Run the command line as `python -m torchpp`."""

import sys

from torchpp._cli import main

if __name__ == "__main__":
    sys.exit(main())
