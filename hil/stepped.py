"""The daemon's controller and journal in this process, turned by the caller. Every bench builds it here."""

from bolusd.daemon.dosing.model import Model
from bolusd.daemon.loop.controller.controller import Controller
from bolusd.daemon.loop.controller.requests import Request, carry_out
from bolusd.daemon.loop.controller.views import Json, View
from bolusd.daemon.loop.journal.store import Journal, Keeping
from bolusd.daemon.settings import Settings
from bolusd.drivers.clock import Clock
from bolusd.drivers.device import Cgm, Pump


class SteppedDaemon:
    """One run, from its start to its stop. A restart is a new one on the same journal."""

    def __init__(
        self,
        settings: Settings,
        clock: Clock,
        cgm: Cgm,
        pump: Pump,
        journal: Journal | None = None,
        model: Model | None = None,
    ) -> None:
        """`journal` and `model` stand in for the files that the settings name."""
        self.journal = journal or Journal(settings.journal, create=True, keeping=Keeping.UNSYNCED)
        self.controller = Controller(settings, self.journal, cgm, pump, clock, model)

    def turn(self) -> None:
        self.controller.tick()

    def ask(self, request: Request) -> Json:
        """What the control socket would answer. Raises BadInput or Failure."""
        controller = self.controller
        if request.command == "status":
            return View.of(controller).status(controller.clock.now_s())
        if request.command == "recent":
            return View.of(controller).recent()
        answer = carry_out(request, controller)
        controller.update_alarms()
        return answer

    def close(self) -> None:
        """A stop in good order. After a crash, close only the journal."""
        self.controller.recorder.flush()
        self.journal.close()
