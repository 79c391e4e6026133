"""`bolusd doctor`."""

import argparse
import json
import logging
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from bolusd.daemon.cli.common import add_config, add_json
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.plain import to_plain
from bolusd.daemon.settings import Settings, load_settings
from bolusd.daemon.setup.capture import Capture
from bolusd.daemon.setup.daemon import may_be_running
from bolusd.daemon.setup.doctor import examine
from bolusd.daemon.setup.finding import Finding, failed
from bolusd.drivers.clock import Clock, SystemClock

LABELS = {"ok": "ok", "warning": "WARNING", "failed": "FAILED", "skipped": "skipped"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "--capture",
        type=Path,
        metavar="FILE",
        help="save the bytes exchanged with the serial devices in a new file, without serial numbers",
    )
    add_json(parser)


def run(args: argparse.Namespace) -> None:
    try:
        settings = load_settings(args.config)
    except BadInput as error:
        mend = _mend_settings(args.config)
        if args.json:
            _report([failed("settings", str(error), mend)], as_json=True)
        raise BadInput(f"{str(error).removesuffix('.')}. {mend}") from None
    # The drivers would log what the findings say.
    logging.getLogger("bolusd").addHandler(logging.NullHandler())
    clock = SystemClock()
    with _captured(settings, clock, args.capture) if args.capture else nullcontext() as capture:
        findings = _report(examine(settings, args.config, clock, capture), args.json)
    if names := dict.fromkeys(finding.check for finding in findings if finding.result == "failed"):
        raise Failure(f"mend what failed, and run this again: {', '.join(names)}")
    if not args.json:
        warned = any(finding.result == "warning" for finding in findings)
        print(f"\nNothing failed{', but read each warning' if warned else ''}. No insulin was given.")


@contextmanager
def _captured(settings: Settings, clock: Clock, path: Path) -> Iterator[Capture]:
    """Saved however the checks end: a contact that failed is the most useful one."""
    capture = Capture(settings, clock)
    if may_be_running(settings):
        raise BadInput("--capture needs the ports to itself; stop the daemon first")
    try:
        path.touch(mode=0o600, exist_ok=False)
    except OSError as error:
        raise BadInput(f"--capture: cannot create {path}: {error.strerror}") from None
    try:
        yield capture
    finally:
        try:
            path.write_text(capture.text())
        except OSError as error:
            raise Failure(f"--capture: cannot write {path}: {error.strerror}") from None
        print(f"Saved {path}. It holds the devices' recent glucose and insulin records.", file=sys.stderr)


def _mend_settings(path: Path) -> str:
    if os.access(path, os.R_OK):
        return "Correct the file; docs/settings.md has every key."
    if os.access(path, os.F_OK) or (os.access(path.parent, os.F_OK) and not os.access(path.parent, os.X_OK)):
        return "Run this as the daemon's user, whose group must be able to read the file."
    return "Write it with `bolusd init`, or name another with --config."


def _report(findings: Iterable[Finding], as_json: bool) -> list[Finding]:
    seen = []
    for finding in findings:
        seen.append(finding)
        if not as_json:
            print(f"{LABELS[finding.result]:<9}{finding.check:<13}{finding.found}", flush=True)
            if finding.mend:
                print(f"{'':<22}{finding.mend}", flush=True)
    if as_json:
        print(json.dumps({"ok": all(f.result != "failed" for f in seen), "checks": to_plain(seen)}))
    return seen
