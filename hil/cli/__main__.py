import sys

from bolusd.hil.cli import main

sys.exit(main())
