import sys

from fpe_internal.cli.main import main

sys.exit(main())
