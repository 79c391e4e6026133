"""One virtual patient, with emulated devices on the ward's broker, a real daemon and its page."""

from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from bolusd.daemon.client import ask
from bolusd.daemon.errors import Failure
from bolusd.daemon.settings import load_settings
from bolusd.drivers.clock import SystemClock
from bolusd.hil.bench import folder as files
from bolusd.hil.bench.stands import MqttStand
from bolusd.hil.bench.wearer import Wearer
from bolusd.hil.devices.broker import Broker
from bolusd.hil.patients.patient import VirtualPatient
from bolusd.hil.patients.uva_padova import person
from bolusd.hil.rehearsal.programs import Program, is_listening
from bolusd.safety.records import HOUR_S, MINUTE_S, Reading

SUPPER_G = 60
LOW_MG_DL = 52.0


class Bed:
    def __init__(
        self, stack: ExitStack, folder: Path, broker: Broker, number: int, port: int, users: Path
    ) -> None:
        self.rig, self.participant, self.port = f"rig{number}", f"P{number:02}", port
        self._clock, self._is_low = SystemClock(), False
        folder = stack.enter_context(files.claimed(folder / self.rig))
        patient = _after_supper(number, round(self._clock.now_s()) - 1)
        self._wearer = Wearer(patient, self._clock, partial(files.note_delivery, folder))
        files.begin(folder, self._wearer)
        login = partial(broker.settings, rig=self.rig)
        self._stand = MqttStand(stack, folder, self._wearer.pump, self._clock, login)
        self.live()
        tables = {**self._stand.tables, "web": {"port": port, "users": users}}
        config = files.write_settings(folder, self._wearer, tables)
        config.write_text(f'participant = "{self.participant}"\n{config.read_text()}')
        self._socket = load_settings(config).socket
        self.daemon, self.page = Program(stack, "run", config), Program(stack, "web", config)

    def is_ready(self) -> bool:
        self.daemon.check()
        self.page.check()
        with suppress(Failure):
            return bool(ask(self._socket, "status")["ready"]) and is_listening(self.port)
        return False

    def live(self) -> None:
        if readings := self._wearer.live():
            self._show(readings)

    def set_low(self, is_low: bool) -> None:
        """It moves the sensor and not the body, which would keep the staff waiting for an hour."""
        self._is_low = is_low
        self._show([Reading(self._clock.now_s(), self._wearer.patient.readings[-1].mg_dl)])

    def _show(self, readings: list[Reading]) -> None:
        self._stand.show([Reading(r.time_s, LOW_MG_DL) for r in readings] if self._is_low else readings)


def _after_supper(number: int, now_s: float) -> VirtualPatient:
    """Each ate at another time, so that the charts differ."""
    patient = VirtualPatient(person(f"adult#{number:03}"), now_s - 8 * HOUR_S, seed=number)
    patient.advance_to(now_s - HOUR_S - number * 30 * MINUTE_S)
    patient.eat(SUPPER_G)
    patient.bolus(round(SUPPER_G / patient.person.carb_ratio_g_per_u, 1))
    patient.advance_to(now_s)
    return patient
