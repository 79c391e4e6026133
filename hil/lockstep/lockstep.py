"""The controller with an instant sensor and pump, stepped from within one process."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import itemgetter

from bolusd.daemon.dosing.habit import MEAL_BOLUS_S
from bolusd.daemon.dosing.model import Model
from bolusd.daemon.dosing.situation import WITH_A_MEAL_S, between, in_force, is_plausible, median_basal
from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.records import History
from bolusd.daemon.loop.controller.methods import starting_model
from bolusd.daemon.loop.controller.requests import Request
from bolusd.daemon.loop.controller.views import Json
from bolusd.daemon.loop.journal.entries import Change, Entry, Logged, MealChanged, MealRecord, PumpRead
from bolusd.daemon.loop.journal.store import Journal, Keeping
from bolusd.daemon.loop.state.state import LOOK_BACK_S
from bolusd.daemon.settings import Settings
from bolusd.hil.clock import VirtualClock
from bolusd.hil.lockstep.commands import request_of
from bolusd.hil.lockstep.devices import InstantCgm, InstantPump
from bolusd.hil.stepped import SteppedDaemon
from bolusd.safety.records import MU_PER_U, PumpBolus, Reading

BY = "lockstep"


class Lockstep:
    """Starts at the history's last reading, knowing its last day. `model` stands in for the settings' file."""

    def __init__(
        self, settings: Settings, history: History, model: Model | None = None, *, in_memory: bool = False
    ) -> None:
        if not history.readings:
            raise BadInput("the history has no glucose reading, so the clock has nowhere to start")
        if not in_memory and (settings.journal.exists() or settings.journal.is_symlink()):
            raise BadInput(f"there is already a journal at {settings.journal}. Move it, or name another.")
        now_s = history.readings[-1].time_s
        start_s = now_s - LOOK_BACK_S
        self.settings, self._model = settings, model or starting_model(settings)
        self.clock = VirtualClock(now_s)
        self.cgm = InstantCgm(between(history.readings, start_s, now_s))
        usual = median_basal(history.basal, now_s)
        basal_u_per_h = settings.basal_u_per_h
        if basal_u_per_h is None and usual:
            basal_u_per_h = usual[0].u_per_h
        self.pump = InstantPump(self.clock, basal_u_per_h, settings.zone)
        rates = in_force(history.basal, start_s, now_s)
        self.pump.ran_before([replace(rate, time_s=max(rate.time_s, start_s)) for rate in rates])
        self.journal = Journal(
            settings.journal, create=True, keeping=Keeping.IN_MEMORY if in_memory else Keeping.UNSYNCED
        )
        for time_s, entry in _entries(history, start_s, now_s):
            self.journal.append(time_s, entry)
        self.restart()

    def restart(self) -> None:
        """A new controller that knows only the journal, as after a crash."""
        self._daemon = SteppedDaemon(
            self.settings, self.clock, self.cgm, self.pump, self.journal, self._model
        )
        self.controller = self._daemon.controller
        self.turn()

    def close(self) -> None:
        self._daemon.close()

    def advance(self, time_s: float, mg_dl: float | None = None) -> None:
        self.move(time_s, mg_dl)
        self.turn()

    def move(self, time_s: float, mg_dl: float | None = None) -> None:
        """Moves the clock without turning the loop. Without glucose the sensor is silent."""
        # A microsecond's slack, as the clock adds up floats.
        if not (step_s := time_s - self.clock.now_s()) >= -1e-6:
            raise BadInput(f"time cannot go back, and this is {-step_s:g} s before the clock")
        self.clock.advance(max(step_s, 0))
        if mg_dl is not None:
            self.cgm.readings.append(Reading(self.clock.now_s(), mg_dl))

    def turn(self, *, with_alarms: bool = True) -> None:
        """One turn of the daemon's loop. Both devices are read, however short the step was."""
        monitor = self.controller.monitor
        monitor.cgm_poll.due_s = monitor.pump_poll.due_s = -math.inf
        if self.settings.meals:
            self._propose_scheduled_meals()
        if with_alarms:
            self._daemon.turn()
        else:
            self.controller.act()

    def run(self, words: Sequence[str]) -> Json:
        """What the command prints with `--json`. Raises BadInput for its exit 2, and Failure for its exit 1."""
        request = request_of(words, BY)
        result = self._daemon.ask(request)
        if request.command != "status":
            self._daemon.turn()  # as the daemon's loop does straight after a request
        return result

    def status(self) -> Json:
        return self._daemon.ask(Request("status"))

    def _propose_scheduled_meals(self) -> None:
        from bolusd.daemon.loop.process.schedule import due_meal_id

        for meal in self.settings.meals:
            if meal_id := due_meal_id(meal, self.clock.now_s(), self.settings.zone):
                self.controller.scheduled_meal(meal.carbs_g, meal_id)


def _entries(history: History, start_s: float, end_s: float) -> Iterator[tuple[float, Entry]]:
    """The history's boluses as an earlier pump's, its dosed meals as announced, and other food as logged."""
    boluses = [bolus for bolus in between(history.boluses, start_s, end_s) if bolus.units > 0]
    events: list[tuple[float, Entry]] = []
    for number, meal in enumerate(filter(is_plausible, between(history.meals, start_s, end_s)), 1):
        name = f"history-{number}"
        if between(boluses, meal.time_s - WITH_A_MEAL_S, meal.time_s + MEAL_BOLUS_S):
            record = MealRecord.announced(name, name, meal, meal.time_s)
            events.append((meal.time_s, MealChanged(name, Change.NEW, record, "history")))
        else:
            events.append((meal.time_s, Logged("history", None, meal.carbs_g, id=name)))
    for number, bolus in enumerate(boluses):
        dose_mu = round(bolus.units * MU_PER_U)
        given = PumpBolus(str(number), bolus.time_s, dose_mu, dose_mu, bolus.duration_s)
        events.append((bolus.time_s, PumpRead("history", (given,))))
    yield from sorted(events, key=itemgetter(0))
