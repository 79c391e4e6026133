"""The daemon as a process: one loop that owns the state, and the threads that feed it."""

import fcntl
import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from bolusd.daemon.client import INTERRUPTING
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.loop.controller.controller import Controller
from bolusd.daemon.loop.controller.requests import Request, carry_out
from bolusd.daemon.loop.controller.views import Json, View
from bolusd.daemon.loop.journal.store import Journal, JournalError
from bolusd.daemon.loop.process.devices import open_devices
from bolusd.daemon.loop.process.inbox import Inbox, Job
from bolusd.daemon.loop.process.notifier_health import NotifierHealth
from bolusd.daemon.loop.process.publisher import Publisher
from bolusd.daemon.loop.process.relearning import Relearner
from bolusd.daemon.loop.process.socket_server import serve
from bolusd.daemon.settings import ScheduledMeal, Settings
from bolusd.daemon.settings_change import SettingsFile
from bolusd.daemon.watchdog import longest_turn_s, notify
from bolusd.drivers.clock import Clock, SystemClock
from bolusd.safety.records import MINUTE_S

if TYPE_CHECKING:
    from bolusd.daemon.loop.process.schedule import Schedule
    from bolusd.drivers.mqtt.meal_codec import MealMessage
    from bolusd.drivers.mqtt.remote import Remote

log = logging.getLogger(__name__)

TURN_S = 2.0


def run_daemon(settings: Settings, config: Path | None = None) -> None:
    """Runs until SIGTERM or SIGINT. A command on its way is finished and recorded first."""
    inbox = Inbox()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: inbox.close())
    Service(settings, SystemClock(), inbox, config).open_and_run()


class Service:
    def __init__(self, settings: Settings, clock: Clock, inbox: Inbox, config: Path | None = None) -> None:
        """`config` is the file that the settings came from, to be watched for changes."""
        self._settings, self._clock, self._inbox, self._config = settings, clock, inbox, config
        self._notifier = NotifierHealth(settings.notify is not None, clock)
        self._idle_s = longest_turn_s(TURN_S)
        self._view: View | None = None
        self._remote: Remote | None = None
        self._publisher: Publisher | None = None
        self._controller: Controller

    def open_and_run(self) -> None:
        """Until the inbox is closed."""
        settings, clock = self._settings, self._clock
        with ExitStack() as stack:
            stack.enter_context(_only_daemon(settings.journal))
            stack.enter_context(serve(settings.socket, self.answer))
            stack.callback(self.turn_away_the_rest)
            journal = stack.enter_context(closing(Journal(settings.journal, create=True)))
            devices = stack.enter_context(open_devices(settings, clock, self.on_remote_meal))
            self.run(Controller(settings, journal, devices.cgm, devices.pump, clock), devices.remote)

    def answer(self, request: Request) -> Json:
        """On a thread of the control socket."""
        if (view := self._view) is None:
            raise Failure("the daemon is still starting")
        if request.command == "status":
            return replace(view, notifier=self._notifier.json()).status(self._clock.now_s())
        if request.command == "notifier":
            self._notifier.hear(request.note)
            return {}
        if request.command == "recent":
            return view.recent()
        work = partial(carry_out, request, self._controller)
        return self._inbox.put(work, interrupts=request.command in INTERRUPTING).result()

    def on_remote_meal(self, meal: "MealMessage") -> None:
        """On the network thread."""
        self._inbox.put(partial(self._remote_meal, meal))

    def run(self, controller: Controller, remote: "Remote | None") -> None:
        self._controller, self._remote = controller, remote
        controller.is_interrupted = self._inbox.is_interrupted
        if self._config:
            controller.monitor.look_at_settings = SettingsFile(self._config, self._settings).change
        view = self._show()
        self._publisher = Publisher(remote.publish, view) if remote else None
        with closing(Relearner(controller)) as relearner, self._scheduled(relearner) as schedule:
            log.info("started in mode %s with the method %s", self._settings.mode, view.method["name"])
            notify("READY=1")
            stepped_s = controller.state.stepped_s
            while not self._inbox.closed:
                self._turn(relearner)
                if schedule and stepped_s != (stepped_s := controller.state.stepped_s):
                    schedule.rebuild()
                notify("WATCHDOG=1")
            notify("STOPPING=1")
            # A pause or a pen dose that was already handed in still counts.
            while job := self._inbox.take(0):
                self._do(job, refusal=None if job.interrupts else "the daemon is stopping")
            controller.recorder.flush()
            log.info("stopped")

    def turn_away_the_rest(self) -> None:
        self._inbox.close()
        while job := self._inbox.take(0):
            job.answer.set_exception(Failure("the daemon is stopping, so nothing was done"))

    def _turn(self, relearner: Relearner) -> None:
        # A pause must not wait behind a slow poll.
        if not self._inbox.is_interrupted():
            try:
                self._controller.tick()
            except JournalError as error:
                log.error("%s", error)
            relearner.poll()
            self._show()
        if job := self._inbox.take(self._idle_s):
            self._do(job, refusal="the daemon was busy for too long" if job.is_overdue else None)

    def _show(self) -> View:
        view = self._view = replace(View.of(self._controller), notifier=self._notifier.json())
        if self._publisher:
            self._publisher.announce(view, self._controller.state.revision, self._clock.now_s())
        return view

    def _do(self, job: Job, refusal: str | None) -> None:
        controller = self._controller
        try:
            if refusal:
                raise Failure(f"{refusal}, so nothing was done")
            result = job.work()
            controller.update_alarms()
            self._show()  # before the answer, so that the asker's next `status` is current
            job.answer.set_result(result)
        except (BadInput, Failure) as error:
            log.warning("refused: %s", error)
            job.answer.set_exception(error)
        finally:
            # Any other error ends the daemon, whose restart rebuilds a known state from the journal.
            if not job.answer.done():
                job.answer.set_exception(Failure("the daemon failed, and may have acted. See its log."))

    def _remote_meal(self, meal: "MealMessage") -> Json:
        known = set(self._controller.state.cases)
        try:
            ago_min = meal.began_s and max(self._clock.now_s() - meal.began_s, 0) / MINUTE_S
            request = Request(
                "meal", "mqtt", meal.id, meal.carbs_g, None, "", meal.deadline_s, ago_min, meal.another
            )
            result = carry_out(request, self._controller)
        except (ValueError, BadInput, Failure) as error:
            reason = {"code": "rejected", "message": str(error)}
            result = {"id": None, "meal_id": meal.id, "status": "refused", "dose_u": 0.0, "reasons": [reason]}
        # The publisher publishes a new decision; a repeat or a rejection is answered here.
        if self._remote and (result["id"] is None or self._controller.state.cases.keys() <= known):
            self._remote.publish("decision", result)
        return result

    def _scheduled_meal(self, meal: ScheduledMeal) -> Json:
        from bolusd.daemon.loop.process.schedule import due_meal_id

        if meal_id := due_meal_id(meal, self._clock.now_s(), self._settings.zone):
            self._controller.scheduled_meal(meal.carbs_g, meal_id)
        else:
            log.warning("the scheduled meal at %s is not due now, and was skipped", meal.at)
        return {}

    @contextmanager
    def _scheduled(self, relearner: Relearner) -> Iterator["Schedule | None"]:
        def relearn() -> Json:
            relearner.start()
            return {}

        settings = self._settings
        jobs = [
            (meal.at, partial(self._inbox.put, partial(self._scheduled_meal, meal)))
            for meal in settings.meals
        ]
        if settings.relearning:
            jobs.append((settings.relearning.at, partial(self._inbox.put, relearn)))
        if not jobs:
            yield None
            return
        from bolusd.daemon.loop.process.schedule import Schedule

        with closing(Schedule(jobs, settings.zone)) as schedule:
            yield schedule


@contextmanager
def _only_daemon(journal: Path) -> Iterator[None]:
    path = Path(f"{journal.resolve()}.lock")
    try:
        lock = path.open("a")
    except OSError as error:
        raise BadInput(f"journal: cannot write in {path.parent}: {error.strerror}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Failure(f"another daemon is already running on the journal {journal}") from None
        yield
