"""The real controller in lockstep, with glucose that the test dictates and a ratio of 10 g to the unit."""

from datetime import UTC, datetime
from pathlib import Path

from bolusd.daemon.history.records import History
from bolusd.daemon.settings import parse_settings
from bolusd.hil.lockstep.lockstep import Lockstep
from bolusd.safety.records import Reading
from tests.daemon.loop.rig import SETTINGS

START_S = datetime(2026, 3, 10, 11, tzinfo=UTC).timestamp()


class Day:
    def __init__(self, mode="confirm", extra="", mg_dl=140, model=None, folder=None):
        text = SETTINGS.format(mode=mode, extra=extra)
        settings = parse_settings(text, (folder or Path(__file__).parent) / "bolusd.toml")
        self.mg_dl, self._count = mg_dl, 0
        readings = tuple(Reading(START_S - 300 * n, mg_dl - 3 * (n % 8 == 1)) for n in range(96, -1, -1))
        self.rig = Lockstep(settings, History(readings), model, in_memory=folder is None)
        self.pump = self.rig.pump

    def wait(self, minutes, mg_dl=None, silent=False, by=0):
        """In steps of 5 min, over each of which glucose moves `by` so much."""
        self.mg_dl = mg_dl or self.mg_dl
        for step_min in [5] * (minutes // 5) + [minutes % 5] * bool(minutes % 5):
            # A little higher now and then, so that the trace is never taken for a stuck sensor's.
            self._count, self.mg_dl = self._count + 1, self.mg_dl + by
            wobble = 3 * (self._count % 8 == 7 and not by)
            self.rig.advance(self.rig.clock.now_s() + 60 * step_min, None if silent else self.mg_dl + wobble)

    def run(self, line):
        return self.rig.run(line.split())

    def dose(self, line):
        """Runs a command, and confirms what it proposes."""
        return self.confirm(self.run(line))

    def confirm(self, decision, flags=""):
        return self.run(f"confirm {decision['id']} {flags}") if decision["status"] == "proposed" else decision

    @property
    def status(self):
        return self.rig.status()

    @property
    def offer(self):
        return next(iter(self.status["proposals"]), None)

    @property
    def alarms(self):
        return {alarm["code"]: alarm["message"] for alarm in self.status["alarms"]}

    @property
    def meals(self):
        return [(meal["id"], meal["carbs_g"], meal["had_u"], meal["state"]) for meal in self.status["meals"]]

    @property
    def given_u(self):
        return [bolus.delivered_mu / 1000 for bolus in self.pump.boluses if bolus.command_id]

    @property
    def eaten_g(self):
        return [meal.carbs_g for meal in self.rig.controller.snapshots.intake().food()[0]]


def refused(day, line="meal 60 --id a"):
    day.pump.reachable = False
    assert day.run(line)["status"] == "refused"


def blocked(day, after_u=2):
    day.pump.block(after_u)
    decision = day.dose("meal 60 --id a")
    day.pump.clear()
    return decision
