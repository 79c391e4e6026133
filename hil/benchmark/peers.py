"""Runs other people's software in a Python of its own, so that none of it is a dependency."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bolusd.hil.benchmark.meters import process_cpu_ms
from bolusd.hil.benchmark.plan import Plan
from bolusd.hil.benchmark.processes import Process, running

SCRIPT = Path(__file__).with_name("peer_script.py")


class PeerAbsent(Exception):
    """The message says what to do."""


class Peer:
    def __init__(self, process: Process, name: str, python: Path) -> None:
        self._process = process
        greeting = json.loads(process.hear())
        if "error" in greeting:
            raise PeerAbsent(f"{name} is absent from {python} ({greeting['error']}). See --peers.")
        self.label = f"{name} {greeting['version']}"

    def ask(self, message: object) -> Any:
        self._process.tell(json.dumps(message))
        return json.loads(self._process.hear())

    def cpu_ms(self) -> float:
        return process_cpu_ms(self._process.pid)


@contextmanager
def peer(plan: Plan, name: str) -> Iterator[Peer]:
    with running(plan.folder / "peer.log", SCRIPT, name, python=plan.peers) as process:
        yield Peer(process, name, plan.peers)
