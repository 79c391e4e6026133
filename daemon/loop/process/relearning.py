"""Runs relearning as a child process, so that the daemon stays small and keeps turning."""

import json
import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path

from bolusd.daemon.dosing.model import load_model, save_model
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.loop.controller.controller import Controller
from bolusd.daemon.loop.journal.entries import Relearned
from bolusd.safety.records import HOUR_S

log = logging.getLogger(__name__)

GIVE_UP_S = HOUR_S


class Relearner:
    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._folder = controller.settings.journal.parent / "relearning"
        self._child: subprocess.Popen[bytes] | None = None
        self._started_s = 0.0

    def start(self) -> None:
        controller, settings = self._controller, self._controller.settings
        if self._child or controller.model is None or settings.relearning is None:
            return
        self._started_s = controller.clock.monotonic_s()
        controller.recorder.flush()
        since_s = controller.clock.now_s() - settings.relearning.history_days * 24 * HOUR_S
        current, candidate = self._folder / "current.json", self._folder / "candidate.json"
        words = (settings.journal, current, candidate, settings.timezone, since_s)
        try:
            self.close()
            self._folder.mkdir(mode=0o700)
            save_model(controller.model, current)
            with (
                (self._folder / "answer").open("wb") as answer,
                (self._folder / "errors").open("wb") as errors,
            ):
                command = [
                    sys.executable,
                    "-m",
                    "bolusd.daemon.loop.process.relearning_child",
                    *map(str, words),
                ]
                self._child = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=answer, stderr=errors
                )
            os.setpriority(os.PRIO_PROCESS, self._child.pid, 19)
        except (OSError, BadInput, Failure) as error:
            self._keep_old(f"relearning could not start: {error}")

    def poll(self) -> None:
        if self._child is None:
            return
        if self._child.poll() is None:
            if self._controller.clock.monotonic_s() - self._started_s > GIVE_UP_S:
                self._keep_old("relearning took over an hour, and was stopped")
            return
        try:
            if self._child.returncode:
                raise Failure(
                    (self._folder / "errors").read_text().strip().rpartition("\n")[2] or "it was killed"
                )
            answer = json.loads((self._folder / "answer").read_text())
            if answer["accepted"]:
                self._adopt(self._folder / "candidate.json", answer["message"])
            else:
                self._keep_old(answer["message"])
        except (OSError, ValueError, KeyError, TypeError, BadInput, Failure) as error:
            self._keep_old(f"relearning failed: {error}")

    def close(self) -> None:
        if self._child:
            self._child.kill()
            self._child.wait()
            self._child = None
        shutil.rmtree(self._folder, ignore_errors=True)

    def _adopt(self, candidate: Path, message: str) -> None:
        controller, path = self._controller, self._controller.settings.model
        old, new = controller.model, load_model(candidate)
        if old is None or load_model(path).checksum != old.checksum:
            raise Failure(f"{path} was replaced by hand, and is left for the next start")
        save_model(old, path.with_stem(f"{path.stem}-{old.checksum[:8]}"))
        controller.recorder.commit(Relearned(message, old.checksum, new.checksum))
        save_model(new, path)
        controller.use_model(new)
        log.info("a new model is in use: %s", message)
        self.close()

    def _keep_old(self, message: str) -> None:
        model = self._controller.model
        log.info("the model stays: %s", message)
        self._controller.recorder.note(Relearned(message, model.checksum if model else "", None))
        self.close()
