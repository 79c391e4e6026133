"""Fuzzes our parsers: each must give a value or a named error, in bounded time and memory."""

import argparse
import random
import resource
import signal
import sys
import tempfile
import traceback
from pathlib import Path

from tests.fuzz.mutation import mutate
from tests.fuzz.targets import NAMED_ERRORS, TARGETS

CPU_S = 2.0
MEMORY_BYTES = 256 * 2**20


class TooSlow(BaseException):
    pass


def fuzz(parse, seeds, dice, runs):
    """How many inputs gave a value, and the shortest input and the traceback of each kind of crash."""
    accepted, crashes = 0, {}
    for _ in range(runs):
        data = mutate(dice.choice(seeds), dice)
        try:
            _bounded(parse, data)
            accepted += 1
        except (Exception, TooSlow) as error:
            if isinstance(error, NAMED_ERRORS):
                continue
            last = traceback.extract_tb(error.__traceback__)[-1]
            kind = type(error), *(() if isinstance(error, TooSlow) else (last.filename, last.lineno))
            if kind not in crashes or len(data) < len(crashes[kind][0]):
                crashes[kind] = data, traceback.format_exc(limit=-6)
    return accepted, list(crashes.values())


def _bounded(parse, data):
    def too_slow(*_):
        raise TooSlow(f"over {CPU_S:g} s of CPU time")

    handler = signal.signal(signal.SIGPROF, too_slow)
    memory = resource.getrlimit(resource.RLIMIT_AS)
    used_bytes = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used_bytes + MEMORY_BYTES, memory[1]))
    signal.setitimer(signal.ITIMER_PROF, CPU_S)
    try:
        parse(data)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        resource.setrlimit(resource.RLIMIT_AS, memory)
        signal.signal(signal.SIGPROF, handler)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=TARGETS, help="default all")
    parser.add_argument("--runs", type=int, default=10_000, help="inputs for each parser (default 10000)")
    parser.add_argument("--seed", type=int, default=1, help="default 1")
    parser.add_argument("--out", type=Path, default=Path("build/fuzz"), help="where crashing inputs are kept")
    args = parser.parse_args()
    failed = False
    for name in args.targets:
        with tempfile.TemporaryDirectory() as folder:
            accepted, crashes = fuzz(*TARGETS[name](Path(folder)), random.Random(args.seed), args.runs)
        print(f"{name}: {args.runs} inputs, {accepted} read, {len(crashes)} kinds of crash", flush=True)
        for number, (data, trace) in enumerate(crashes, 1):
            args.out.mkdir(parents=True, exist_ok=True)
            (path := args.out / f"{name}-{number}").write_bytes(data)
            print(f"{path}, from --seed {args.seed}:\n{trace}")
        failed |= bool(crashes)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
