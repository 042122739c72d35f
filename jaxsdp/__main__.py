"""`python -m jaxsdp` is the `jaxsdp` command."""

import sys

from jaxsdp.cli import main

sys.exit(main())
