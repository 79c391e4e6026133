import sys

from bolusd.daemon.cli import main

sys.exit(main())
