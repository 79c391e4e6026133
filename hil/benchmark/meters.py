"""Times work in this process, and reads what Linux counts of another."""

import ctypes
import os
import platform
import re
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from bolusd.daemon.errors import Failure


def cpu_ms(work: Callable[[], object]) -> float:
    """CPU time, which other programs on the machine disturb far less than they do the clock's."""
    start_s = time.process_time()
    work()
    return 1000 * (time.process_time() - start_s)


def in_turn(rounds: int, *measures: Callable[[], float]) -> list[list[float]]:
    """Each one's values. They take turns, so that a busy spell falls on all alike."""
    taken = [[measure() for measure in measures] for _ in range(rounds)]
    return [list(values) for values in zip(*taken, strict=True)]


def process_cpu_ms(pid: int) -> float:
    """Of all its threads so far. /proc would round it to 10 ms."""
    clock = ctypes.c_int()
    if error := ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise Failure(f"cannot time process {pid}: {os.strerror(error)}")
    return 1000 * time.clock_gettime(clock.value)


def resident_mib(pid: int, peak: bool = False) -> float:
    return int(_field(f"/proc/{pid}/status", "VmHWM" if peak else "VmRSS").split()[0]) / 1024


def open_files(pid: int) -> int:
    return len(list(Path(f"/proc/{pid}/fd").iterdir()))


def written_bytes(pid: int) -> int:
    """Sent towards a disk, in whole pages. It stays 0 where the kernel does not count, or the disk is memory."""
    return int(_field(f"/proc/{pid}/io", "write_bytes") or 0)


def machine() -> dict[str, Any]:
    return {
        # A Pi names its board, and other computers their processor.
        "processor": _field("/proc/cpuinfo", "Model") or _field("/proc/cpuinfo", "model name") or "unknown",
        "architecture": platform.machine(),
        "cores": os.cpu_count(),
        "memory_mib": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2**20,
        "load": round(os.getloadavg()[0], 1),
        "system": f"{platform.system()} {platform.release()}",
        "python": platform.python_version(),
        "numpy": version("numpy"),
        "bolusd": version("bolusd"),
    }


def _field(path: str, name: str) -> str:
    text = Path(path).read_text() if Path(path).exists() else ""
    found = re.search(rf"(?m)^{name}\s*:\s*(.*)", text)
    return found[1] if found else ""
