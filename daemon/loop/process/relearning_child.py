"""The start of relearning's child process: writes the recent history, and then becomes the learner.

Weeks of journal take seconds and megabytes to read, and the daemon would never give that memory back.
"""

import os
import sys
from contextlib import closing
from pathlib import Path
from zoneinfo import ZoneInfo

from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.history.history_file import write_history
from bolusd.daemon.loop.journal.store import Journal
from bolusd.daemon.loop.state.history import read_past

LEARNER = "bolusd.daemon.learning.relearn"


def main(journal_path: str, current: str, candidate: str, zone: str, since_s: str) -> None:
    history = Path(current).with_name("history.csv")
    try:
        with closing(Journal(Path(journal_path))) as journal:
            write_history(read_past(journal, ZoneInfo(zone), float(since_s)).history, history)
    except (OSError, BadInput, Failure) as error:
        sys.exit(str(error))
    os.execv(sys.executable, [sys.executable, "-m", LEARNER, str(history), current, candidate])


if __name__ == "__main__":
    main(*sys.argv[1:])
