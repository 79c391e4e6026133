"""The bench and the daemon as processes of their own."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager

from bolusd.daemon.client import ask
from bolusd.daemon.errors import Failure
from bolusd.daemon.settings import load_settings

PATIENCE_S = 180


def wait_for(condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline_s, "the condition never came true"
        time.sleep(0.1)
    return value


@contextmanager
def _running(module, *words, **options):
    with subprocess.Popen([sys.executable, "-m", module, *map(str, words)], text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(PATIENCE_S)
            finally:
                process.kill()


@contextmanager
def devices(folder, *flags, **options):
    words = ("devices", "--dir", folder, *flags)
    with _running("bolusd.hil.cli", *words, stdout=subprocess.PIPE, **options) as process:
        assert process.stdout.readline() == "ready\n"
        yield process


@contextmanager
def daemon(config):
    with _running("bolusd.daemon.cli", "run", "--config", config) as process:
        wait_for(lambda: process.poll() is not None or status(config).get("ready"))
        assert process.poll() is None
        yield process


def status(config):
    try:
        return ask(load_settings(config).socket, "status")
    except Failure:
        return {}


def stop(process):
    process.terminate()
    return process.wait(PATIENCE_S)


def delivered_u(folder):
    return [
        json.loads(line)["programmed_u"] for line in (folder / "delivered.jsonl").read_text().splitlines()
    ]
