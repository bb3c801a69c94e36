"""`python -m dolfinx_mlp` is the command `dolfinx-mlp`."""

import sys

from dolfinx_mlp.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
