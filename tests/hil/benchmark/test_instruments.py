"""The benchmark's checks can fail, and its meters see what is there."""

import os
from contextlib import closing

import pytest

from bolusd.daemon.errors import Failure
from bolusd.daemon.loop.journal.store import Journal
from bolusd.daemon.loop.state.recorder import restore
from bolusd.hil.benchmark import meters
from bolusd.hil.benchmark.deciding import Search
from bolusd.hil.benchmark.growth import lengthen
from bolusd.hil.benchmark.processes import running
from tests.daemon.loop.rig import Rig

HOG = """
import time
print(flush=True); input()
held, files = b"x" * 40 * 2**20, [open("/dev/null") for _ in range(3)]
end_s = time.process_time() + 0.05
while time.process_time() < end_s: pass
print(flush=True); input()
"""


def test_a_dose_is_near_the_best_by_one_step_or_by_a_hundredth_of_the_range():
    costs = [100, 0, 50, 50, 1, 1.1]
    search = Search(costs.__getitem__, range(6))
    assert [search.is_near_best(dose) for dose in range(6)] == [True, True, True, False, True, False]


def test_the_meters_read_the_other_process(tmp_path):
    def read(pid):
        return meters.resident_mib(pid), meters.open_files(pid), meters.process_cpu_ms(pid)

    with running(tmp_path / "hog.log", "-c", HOG) as hog:
        hog.hear()
        before = read(hog.pid)
        hog.tell("")
        hog.hear()
        mib, files, ms = (after - earlier for after, earlier in zip(read(hog.pid), before, strict=True))
    assert (mib, files) == (pytest.approx(40, abs=3), 3)
    assert ms >= 50
    with pytest.raises(ProcessLookupError):
        os.kill(hog.pid, 0)


def test_a_process_that_dies_is_reported_with_its_last_words(tmp_path):
    with (
        running(tmp_path / "peer.log", "-c", "1 / 0") as peer,
        pytest.raises(Failure, match="peer failed: Zero"),
    ):
        peer.hear()


def test_a_lengthened_journal_is_one_chain_that_ends_as_it_did(tmp_path):
    rig = Rig(tmp_path)
    rig.confirm(rig.meal())
    rig.wait(28 * 60, step_min=240)  # more than start-up reads
    count, state = rig.journal.last_row().seq, restore(rig.journal)
    rig.journal.close()
    lengthen(rig.settings.journal, 3, 7 * 86400)
    with closing(Journal(rig.settings.journal)) as journal:
        rows = list(journal.rows())
        assert restore(journal).readings == state.readings
    assert len(rows) == 3 * count
    assert rows[-count].time_s - rows[0].time_s == 14 * 86400
    assert all(row.follows(earlier) for row, earlier in zip(rows, [None, *rows], strict=False))
