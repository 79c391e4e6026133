"""The process in which a researcher's function runs. It answers each line of JSON with another."""

import hashlib
import json
import math
import os
import signal
import sys
import traceback
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from bolusd.daemon.dosing.own.record import Record
from bolusd.daemon.plain import from_plain

MAX_MESSAGE = 200


def serve(source: str, name: str, limit_s: str) -> None:
    # The function may print or ask for input, and must not reach the pipes by that.
    questions, answers = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)

    def answer(work: Callable[[], dict[str, Any]]) -> None:
        signal.alarm(int(limit_s))  # ends a hung function even if its parent has died
        try:
            reply = work()
        except BaseException as error:
            reply = {"error": _in_words(error)}
        signal.alarm(0)
        sys.stdout.flush()
        print(json.dumps(reply), file=answers, flush=True)

    loaded: list[Callable[[Record], object]] = []

    def load() -> dict[str, Any]:
        module, code = _load_file(Path(source)) if source.endswith(".py") else _load_module(source)
        if not callable(getattr(module, name, None)):
            return {"error": f"it has no function {name}"}
        loaded.append(getattr(module, name))
        return {"checksum": hashlib.sha256(code).hexdigest()}

    answer(load)
    while line := questions.readline():
        answer(lambda: _units(loaded[0](from_plain(Record, json.loads(line)))))


def _load_file(path: Path) -> tuple[ModuleType, bytes]:
    """Runs the very bytes that are checksummed."""
    code = path.read_bytes()
    sys.path.insert(0, str(path.parent))
    module = sys.modules["bolusd_own_method"] = ModuleType("bolusd_own_method")
    module.__file__ = str(path)
    exec(compile(code, path, "exec"), vars(module))
    return module, code


def _load_module(name: str) -> tuple[ModuleType, bytes]:
    sys.path.append("")  # the working folder comes last, so that it hides nothing installed
    module = import_module(name)
    if not getattr(module, "__file__", None):
        raise ImportError(f"{name} has no source file to take a checksum of")
    return module, Path(str(module.__file__)).read_bytes()


def _units(result: Any) -> dict[str, Any]:
    if isinstance(result, bool) or not hasattr(result, "__float__") or not math.isfinite(result):
        return {"error": f"it returned {result!r:.40}, which is not a finite number"}
    return {"units": float(result)}


def _in_words(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if frame.filename != __file__ and not frame.filename.startswith("<")]
    where = f" at line {theirs[-1].lineno} of {Path(theirs[-1].filename).name}" if theirs else ""
    return f"it raised {type(error).__name__}{where}: {error}"[:MAX_MESSAGE].removesuffix(": ")


if __name__ == "__main__":
    serve(*sys.argv[1:])
