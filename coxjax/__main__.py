"""`python -m coxjax` is the `coxjax` command."""

import sys

from coxjax._cli import main

if __name__ == "__main__":
    sys.exit(main())
