"""A Medtronic pump as the daemon sees it."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

from bolusd.drivers.clock import Clock
from bolusd.drivers.device import UNUSABLE_APPROVAL, BolusResult, DeviceError, withholding_result
from bolusd.drivers.medtronic import messages, therapy
from bolusd.drivers.medtronic.messages import NORMAL_STATE, Command, Model, Nak, RunningTemp, Status
from bolusd.drivers.medtronic.pages import PageReader
from bolusd.drivers.medtronic.radio import BANDS_HZ, Radio, Refusal
from bolusd.drivers.medtronic.timeline import DOUBT_S, Timeline
from bolusd.drivers.serial_link import Link
from bolusd.safety.delivery import Reply
from bolusd.safety.gate import Approval
from bolusd.safety.guard import BasalApproval
from bolusd.safety.records import HOUR_S, MINUTE_S, PumpState, TempBasal

HISTORY_S = 24 * HOUR_S  # always read this far back: a temporary rate can last so long
# Waking is most of what a read costs the pump's battery, and an old pump takes twice as much of it.
REST_NEW_S, REST_OLD_S = 15 * MINUTE_S, 25 * MINUTE_S
DOSE_REPLY_S = 1.0
SAME_END_S = 2 * MINUTE_S  # a temporary rate's time left comes in whole minutes
ESCAPES = (2, 4)  # with a pause between, as oref0 presses them: a pump can miss presses that come too fast
ESCAPE_PAUSE_S = 0.5
BASAL_DURING_READ_MU = 200
CLOCK_JITTER_S = 5.0
CLOCK_DRIFT = 1e-3


@dataclass(frozen=True, slots=True)
class _Glance:
    """What is read both before and after history, to show that nothing happened in between."""

    status: Status
    reservoir_mu: int
    stamp_s: int
    monotonic_s: float

    def clock_agrees(self, earlier: "_Glance", step_s: float = 0.0) -> bool:
        elapsed_s = self.monotonic_s - earlier.monotonic_s
        error_s = self.stamp_s - earlier.stamp_s - elapsed_s - step_s
        return abs(error_s) <= CLOCK_JITTER_S + CLOCK_DRIFT * elapsed_s


class _ClockWatch:
    """Notices a step of the pump's clock that its history does not show, which would put every age out."""

    def __init__(self) -> None:
        self._trusted: _Glance | None = None
        self._seen_steps_s: dict[bytes, float] = {}
        self._jumped_s = math.inf

    def fault(self, before: _Glance, after: _Glance, timeline: Timeline) -> str | None:
        if not after.clock_agrees(before):
            return "the pump's clock was changed while it was being read"
        steps_s, trusted = timeline.clock_steps_s, self._trusted or before
        logged_s = sum(steps_s[record] for record in steps_s.keys() - self._seen_steps_s.keys())
        if not (
            math.isinf(logged_s) or before.clock_agrees(trusted) or before.clock_agrees(trusted, logged_s)
        ):
            self._jumped_s = min(self._jumped_s, before.monotonic_s)
            if before.monotonic_s - self._jumped_s < DOUBT_S:
                return "the pump's clock jumped, and its history does not show it"
        self._trusted, self._jumped_s = before, math.inf
        self._seen_steps_s |= steps_s
        return None


class MedtronicPump:
    def __init__(
        self, link: Link, serial: str, region: str, zone: tzinfo, clock: Clock, battery: str = "alkaline"
    ) -> None:
        if not re.fullmatch("[0-9]{6}", serial):
            raise ValueError("a Medtronic pump's serial number is six digits")
        if region not in BANDS_HZ:
            raise ValueError(f"a Medtronic pump's region is {' or '.join(BANDS_HZ)}")
        self._serial, self._zone, self._clock, self._battery = serial, zone, clock, battery
        self._radio = Radio(link, serial, region, clock)
        self._pages: PageReader | None = None
        self._clock_watch = _ClockWatch()
        self._temp_end_s = -math.inf  # monotonic; of the temporary rate that the last read found

    @property
    def rest_s(self) -> float:
        return REST_OLD_S if self._pages and not self._pages.model.is_new else REST_NEW_S

    def read(self, since_s: float) -> PumpState:
        began_s, began_monotonic_s = self._clock.now_s(), self._clock.monotonic_s()
        model = self._connect()
        if self._pages is None or self._pages.model != model:
            self._pages = PageReader(self._radio, model)
        settings = messages.decode_settings(self._radio.ask(Command.SETTINGS), model)
        battery = messages.decode_battery(self._radio.ask(Command.BATTERY))
        temp = self._running_temp()
        self._temp_end_s = self._clock.monotonic_s() + temp.left_s
        before = self._glance(model)
        now_s = began_s + before.monotonic_s - began_monotonic_s
        timeline = self._pages.read(min(since_s, now_s - HISTORY_S), before.stamp_s, now_s)
        after = self._glance(model)

        entries = timeline.entries
        temp_basals = therapy.temp_basals(entries, since_s, now_s)
        clock_fault = self._clock_watch.fault(before, after, timeline)
        dropped = before.reservoir_mu - after.reservoir_mu > BASAL_DURING_READ_MU
        return PumpState(
            time_s=began_s,
            pump_id=self._serial,
            reservoir_mu=before.reservoir_mu,
            max_bolus_mu=min(settings.max_bolus_mu, model.steps[-1].up_to_mu),
            steps=model.steps,
            clock_error_s=before.stamp_s - _local_stamp_s(now_s, self._zone),
            suspended=before.status.suspended or after.status.suspended,
            bolusing=before.status.bolusing or after.status.bolusing or dropped,
            alarm=therapy.standing_alarm(entries) or _unready(settings, before.status, after.status),
            history_fault=clock_fault or timeline.fault or _temp_fault(temp, temp_basals, now_s),
            boluses=therapy.boluses(entries, model, since_s),
            temp_basals=temp_basals,
            scheduled_basal=therapy.scheduled_basal(entries, since_s),
            primes=therapy.primes(entries, since_s),
            rewinds_s=therapy.rewinds_s(entries, since_s),
            can_withhold=model.family in messages.DOSING_FAMILIES and not temp.is_percent,
            running_temp=TempBasal(now_s, now_s + temp.left_s, temp.amount, temp.is_percent)
            if temp.left_s
            else None,
            battery_low=battery.is_low,
            battery_v=battery.volts,
            battery_pct=battery.percent(self._battery),
        )

    def bolus(self, approval: Approval) -> BolusResult:
        try:
            body = self._prepare_bolus(approval)
        except DeviceError as error:
            return BolusResult(Reply.NOT_SENT, str(error))
        if not approval.spend(self._clock.now_s()):
            return UNUSABLE_APPROVAL
        # A bolus has no identifier, so the pump would take a second packet for a second dose.
        try:
            self._radio.once(Command.BOLUS, Command.ACK, body, DOSE_REPLY_S)
        except DeviceError as error:
            # "Bolus in progress" is no refusal: the bolus in progress can be this very one.
            code = error.code if isinstance(error, Refusal) else None
            reply = Reply.REFUSED if code in (Nak.REFUSED, Nak.ABOVE_MAXIMUM) else Reply.UNKNOWN
            hint = ". It may be in an alarm that its history hides. Deal with it on the pump"
            return BolusResult(reply, f"{error}{hint if code == Nak.REFUSED else ''}")
        return BolusResult(Reply.ACCEPTED)

    def withhold(self, approval: BasalApproval) -> BolusResult:
        try:
            body = self._prepare_withholding(approval)
        except DeviceError as error:
            return BolusResult(Reply.NOT_SENT, str(error))
        if not approval.spend(self._clock.now_s()):
            return UNUSABLE_APPROVAL
        # Some pumps do not acknowledge this command, so only reading it back tells.
        answer = "the pump acknowledged the command, but did not carry it out"
        try:
            self._radio.once(Command.SET_TEMP_BASAL, Command.ACK, body, DOSE_REPLY_S)
        except DeviceError as error:
            answer = str(error)
        try:
            temp = self._running_temp()
        except DeviceError as error:
            return BolusResult(Reply.UNKNOWN, str(error))
        return withholding_result(approval, temp.amount, temp.left_s, answer)

    def describe(self) -> str:
        """One line about the pump and the radio link, for a person who is setting them up."""
        model, radio = self._connect(), self._radio
        battery_v = messages.decode_battery(radio.ask(Command.BATTERY)).volts
        return (
            f"Medtronic {model.number}, battery {battery_v:.2f} V, {radio.signal_dbm:.0f} dBm"
            f" at {radio.stick.frequency_hz / 1e6:.2f} MHz through {radio.stick.firmware}"
        )

    def close(self) -> None:
        self._radio.stick.close()

    def _connect(self) -> Model:
        model = self._radio.connect()
        if model.family not in messages.READABLE_FAMILIES:
            raise DeviceError(f"pump model {model.number} is not supported")
        return model

    def _connect_to_command(self, pump_id: str) -> Model:
        if pump_id != self._serial:
            raise DeviceError(f"the command was approved for pump {pump_id}, not {self._serial}")
        model = self._connect()  # just now, as the wrong family would mean a fourfold dose
        if model.family not in messages.DOSING_FAMILIES:
            raise DeviceError(f"pump model {model.number} takes no remote bolus or basal rate")
        if self._pages and self._pages.model != model:
            raise DeviceError(
                f"the pump now says that it is a {model.number}, not a {self._pages.model.number}"
            )
        return model

    def _prepare_bolus(self, approval: Approval) -> bytes:
        """Everything before the dose packet, whose body this returns. None of it can give insulin."""
        body = messages.encode_bolus(approval.dose_mu, self._connect_to_command(approval.pump_id))
        self._leave_menus()
        self._announce(Command.BOLUS)
        return body

    def _prepare_withholding(self, approval: BasalApproval) -> bytes:
        """The command replaces any temporary rate, so look once more for one that a person has just set."""
        self._connect_to_command(approval.pump_id)
        body, temp = messages.encode_zero_basal(approval.duration_s), self._running_temp()
        if temp.is_percent:
            raise DeviceError("the pump takes temporary rates in percent; set its Temp Basal Type to U/h")
        is_as_read = abs(self._clock.monotonic_s() + temp.left_s - self._temp_end_s) <= SAME_END_S
        if temp.left_s and (approval.duration_s or temp.amount or not is_as_read):
            raise DeviceError("a temporary rate has been set on the pump, and is left alone")
        self._announce(Command.SET_TEMP_BASAL)
        return body

    def _announce(self, command: Command) -> None:
        if messages.decode_status(self._radio.ask(Command.STATUS)) != Status(NORMAL_STATE, False, False):
            raise DeviceError("the pump is now suspended, bolusing or being primed")
        self._radio.ask(command, Command.ACK)

    def _running_temp(self) -> RunningTemp:
        return messages.decode_temp_basal(self._radio.ask(Command.TEMP_BASAL))

    def _leave_menus(self) -> None:
        """A bolus that arrives while a menu is open can crash the pump (error A52), which stops all insulin."""
        for index, presses in enumerate(ESCAPES):
            if index:
                self._radio.stick.pause(ESCAPE_PAUSE_S)
            for _ in range(presses):
                self._radio.tell(Command.PRESS_KEY, messages.encode_arguments(messages.ESCAPE_KEY))

    def _glance(self, model: Model) -> _Glance:
        return _Glance(
            messages.decode_status(self._radio.ask(Command.STATUS)),
            messages.decode_reservoir_mu(self._radio.ask(Command.RESERVOIR), model),
            messages.decode_clock(self._radio.ask(Command.CLOCK)),
            self._clock.monotonic_s(),
        )


def _local_stamp_s(time_s: float, zone: tzinfo) -> float:
    """What a right clock shows. Going this way round, the hour that comes twice in autumn is no puzzle."""
    return datetime.fromtimestamp(time_s, zone).replace(tzinfo=UTC).timestamp()


def _unready(settings: messages.Settings, *statuses: Status) -> str | None:
    if any(status.state != NORMAL_STATE for status in statuses):
        return "rewinding or priming"
    return "set for U-50 insulin" if settings.is_u50 else None


def _temp_fault(temp: RunningTemp, spans: tuple[TempBasal, ...], now_s: float) -> str | None:
    if temp.left_s > MINUTE_S and not (spans and spans[-1].end_s >= now_s - CLOCK_JITTER_S):
        return "a temporary basal rate is running that history does not show"
    return None
