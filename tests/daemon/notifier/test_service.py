"""The real daemon and the notifier, each a process of its own, and a receiver on loopback."""

import os
import subprocess
import sys
import time
from contextlib import ExitStack

from bolusd.daemon.client import ask
from bolusd.drivers.clock import SystemClock
from bolusd.hil.bench.folder import write_settings
from bolusd.hil.bench.stands import SerialStand
from bolusd.hil.bench.wearer import Wearer, fasting_adult
from bolusd.safety.records import Reading
from tests.daemon.notifier.receiver import SECRET, Receiver
from tests.hil.bench.processes import daemon, status, wait_for
from tests.support import bolusd


def test_a_low_in_an_outage_and_a_kill_each_reach_the_receiver(tmp_path):
    with ExitStack() as stack:
        clock, given, socket = SystemClock(), [], tmp_path / "control.sock"
        wearer = Wearer(fasting_adult(round(time.time()) - 60), clock, given.append)
        stand = SerialStand(stack, tmp_path, wearer.pump, clock, speed=1e5)
        stand.show(wearer.live())
        config = write_settings(tmp_path, wearer, {**stand.tables, "notify": {"urls_file": "urls"}})
        config.write_text(f'participant = "P07"\nunits = "mmol/L"\nlow_reservoir_u = 0\n{config.read_text()}')
        receiver = stack.enter_context(Receiver())
        (tmp_path / "urls").write_text(receiver.url)
        process = stack.enter_context(daemon(config))
        assert status(config)["notifier"]["state"] == "silent"
        command = [sys.executable, "-m", "bolusd.daemon.cli", "notify", "--config", config]
        notifier = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
        stack.callback(notifier.terminate)
        wait_for(lambda: status(config)["notifier"]["state"] == "ok")

        # With the receiver down and an alarm waiting for it, a meal is dosed.
        receiver.stop()
        settings = config.read_text()
        config.write_text(settings.replace('"confirm"', '"advise"'))
        wait_for(lambda: status(config)["notifier"]["state"] == "failing")
        said = bolusd("status", "--config", config).stdout
        assert "could not be sent to JSON (line 1), as it could not be reached" in said
        config.write_text(settings)
        proposal, ascii_only = (
            ask(socket, "meal", carbs_g=20, id="café"),
            os.environ | {"PYTHONIOENCODING": "ascii"},
        )
        sent = bolusd("confirm", proposal["id"], "--config", config, env=ascii_only).stdout
        assert ("for P07" in sent, len(given), status(config)["notifier"]["state"]) == (True, 1, "failing")

        stand.show([Reading(clock.now_s(), 60)])
        ask(socket, "meal", carbs_g=0)  # which reads the sensor now, and not within the minute
        receiver.start()
        wait_for(lambda: "P07 ended: settings changed" in receiver.titles())
        low = wait_for(lambda: [m for m in receiver.messages if "P07 URGENT: low glucose" in m["title"]])
        assert "under 3.9 mmol/L" in low[0]["message"]
        wait_for(lambda: status(config)["notifier"]["state"] == "ok")

        process.kill()
        wait_for(
            lambda: any(
                title.startswith("P07 URGENT") and "daemon down" in title for title in receiver.titles()
            )
        )
        notifier.terminate()
        logged = notifier.communicate()[1]
    assert (notifier.returncode, "not sent to JSON" in logged) == (0, True)
    assert SECRET not in logged + said + (tmp_path / "journal.sqlite").read_text("latin-1")
