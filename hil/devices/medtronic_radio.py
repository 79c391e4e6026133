"""A Medtronic pump's end of the radio link: a packet in, at most one packet out."""

import math
import struct
import time

from bolusd.drivers.medtronic.history import FRAGMENTS, LAST_FRAGMENT
from bolusd.drivers.medtronic.messages import NORMAL_STATE, RATE_COUNTS_PER_U, Command, Model, Nak
from bolusd.drivers.medtronic.packets import SHORT_BODY, Packet, encode_packet, long_body
from bolusd.hil.devices.medtronic_faults import Armed, PumpFault
from bolusd.hil.devices.medtronic_history import ALARM_TONE_CHANGED, HistoryWriter, Listing, sealed
from bolusd.hil.devices.pump import Refusal, VirtualPump
from bolusd.safety.records import MINUTE_S

AWAKE_S = 90.0
# A sleeping pump listens only now and then, and an old one less often. The smallest burst that others rely on
# is 100 copies; MinimedKit sends an old pump 512, as one burst of 256 can miss it.
COPIES_TO_WAKE_NEW, COPIES_TO_WAKE_OLD = 100, 400
BURST_GAP_S = 8.0  # from the start of one burst to the next, for the two to count as one
# Loop takes an alkaline cell for empty at 1.18 V. Where the pump raises its own flag is a guess.
RADIO_OFF_V, LOW_FLAG_V = 1.18, 1.20
ESCAPE_KEY = b"\x01"
FRAGMENT_BYTES = 64
NAKS = {Refusal.BUSY: Nak.BOLUS_IN_PROGRESS, Refusal.ABOVE_MAXIMUM: Nak.ABOVE_MAXIMUM}
NAKS_WITHOUT_DOSE = {
    PumpFault.NAK_REFUSED: Nak.REFUSED,
    PumpFault.NAK_ABOVE_MAXIMUM: Nak.ABOVE_MAXIMUM,
    PumpFault.NAK_BUSY: Nak.BOLUS_IN_PROGRESS,
}
NAKS_WITH_DOSE = {PumpFault.ERROR_BUT_DOSED: Nak.REFUSED, PumpFault.BUSY_BUT_DOSED: Nak.BOLUS_IN_PROGRESS}
LISTINGS = {
    PumpFault.LATE_BOLUS_RECORD: Listing.LATE,
    PumpFault.GROWING_BOLUS_RECORD: Listing.GROWING,
    PumpFault.BOLUS_LISTED_TWICE: Listing.TWICE,
}
WITH_ARGUMENTS = (Command.WAKE, Command.BOLUS, Command.HISTORY, Command.SET_TEMP_BASAL, Command.PRESS_KEY)
SILENCE = b""


class PumpRadio:
    def __init__(self, pump: VirtualPump, model: Model, armed: Armed, first_step_s: float | None) -> None:
        self.history = HistoryWriter(pump, model)
        self.frozen_pages: list[bytes] | None = None
        self._rolled_over_s: int | None = None
        self.asleep = False
        self.menu_depth = 0  # how many presses of ESC lead back to the home screen
        self._pump, self._model, self._armed, self._first_step_s = pump, model, armed, first_step_s
        self._heard_s: float | None = None
        self._wake_copies, self._burst_s = 0, -math.inf
        self._announced: tuple[int, float] | None = None  # the first step of a command with arguments
        self._page, self._fragment = b"", 0

    def hear(self, packet: Packet, copies: int, now_s: float) -> bytes:
        """The coded answer to the last of so many copies. Only a dose is acted on for each of them."""
        is_powered = self._pump.battery_v >= RADIO_OFF_V
        if not (is_powered and packet.serial == self._pump.pump_id and self._wakes(packet, copies, now_s)):
            return SILENCE
        if packet.command in (Command.ACK, Command.NAK):
            return self._next_fragment(packet.command == Command.ACK)
        self._page = b""
        if len(packet.body) == len(SHORT_BODY):
            return self._short_command(packet.command, now_s)
        answers = [
            self._long_command(packet, now_s) for _ in range(copies if packet.command == Command.BOLUS else 1)
        ]
        return answers[-1]

    def _wakes(self, packet: Packet, copies: int, now_s: float) -> bool:
        if self.asleep or (self._heard_s is not None and now_s - self._heard_s > AWAKE_S):
            if packet.command != Command.WAKE:
                return False
            self._wake_copies = copies + self._wake_copies * (now_s - self._burst_s <= BURST_GAP_S)
            self._burst_s = now_s
            if self._wake_copies < (COPIES_TO_WAKE_NEW if self._model.is_new else COPIES_TO_WAKE_OLD):
                return False
        self.asleep, self._heard_s, self._wake_copies = False, now_s, 0
        return True

    def _short_command(self, command: int, now_s: float) -> bytes:
        if command not in WITH_ARGUMENTS:
            content = self._reading(command)
            return self._coded(command, long_body(content)) if content else self._nak(Nak.REFUSED)
        if command == Command.BOLUS and self._armed.strikes(PumpFault.NAK_FIRST_STEP):
            return self._nak(Nak.REFUSED)
        self._announced = (command, now_s)
        lost = command == Command.BOLUS and self._armed.strikes(PumpFault.LOST_FIRST_ACK)
        return SILENCE if lost else self._coded(Command.ACK)

    def _reading(self, command: int) -> bytes | None:
        status, model = self._pump.status(), self._model
        match command:
            case Command.MODEL:
                return b"\x09\x03%d" % model.number
            case Command.CLOCK:
                year, month, day, hour, minute, second = time.gmtime(status.pump_time_s)[:6]
                return struct.pack(">4BH2B", 7, hour, minute, second, year, month, day)
            case Command.STATUS:
                return bytes([3, 0 if status.rewound else NORMAL_STATE, status.bolusing, status.suspended])
            case Command.RESERVOIR:
                length = 4 if model.is_new else 2
                return bytes([length]) + (status.reservoir_mu // model.count_mu).to_bytes(length)
            case Command.BATTERY:
                volts = self._pump.battery_v
                return struct.pack(">B?H", 3, volts < LOW_FLAG_V, round(volts * 100))
            case Command.SETTINGS:
                length, layout = (25, ">B6xBH8xB") if model.is_new else (21, ">B5xBH9xB")
                return struct.pack(layout, length, self._pump.max_bolus_mu // 100, 35 * RATE_COUNTS_PER_U, 6)
            case Command.TEMP_BASAL:
                return self._temp_basal(status.temp_u_per_h if status.temp_left_s else 0, status.temp_left_s)
        return None

    def _temp_basal(self, u_per_h: float, left_s: float) -> bytes:
        in_percent = self._pump.takes_percent_basal
        percent = min(round(100 * u_per_h / (self._pump.basal_u_per_h or math.inf)), 200) * in_percent
        rate = round(u_per_h * RATE_COUNTS_PER_U) * (not in_percent)
        return struct.pack(">B?BHH", 6, in_percent, percent, rate, math.ceil(left_s / MINUTE_S))

    def _long_command(self, packet: Packet, now_s: float) -> bytes:
        announced, self._announced = self._announced, None
        if self._first_step_s is not None and not (
            announced and announced[0] == packet.command and now_s - announced[1] <= self._first_step_s
        ):
            return SILENCE
        arguments = packet.body[1 : 1 + packet.body[0]]
        if packet.command == Command.BOLUS and len(arguments) == 1 + self._model.is_new:
            return self._bolus(int.from_bytes(arguments) * self._model.count_mu)
        if packet.command == Command.HISTORY and len(arguments) == 1:
            return self._open_page(arguments[0])
        if packet.command == Command.SET_TEMP_BASAL and len(arguments) == 3:
            return self._set_temp_basal(*struct.unpack(">HB", arguments))
        if packet.command == Command.PRESS_KEY and arguments == ESCAPE_KEY:
            self.menu_depth = max(self.menu_depth - 1, 0)
            return self._coded(Command.ACK)
        return self._coded(Command.ACK) if packet.command == Command.WAKE else self._nak(Nak.REFUSED)

    def _set_temp_basal(self, counts: int, half_hours: int) -> bytes:
        if self._armed.strikes(PumpFault.LOST_BASAL_PACKET):
            return SILENCE
        if self._armed.strikes(PumpFault.IGNORED_BASAL):
            return self._coded(Command.ACK)
        if refusal := self._pump.command_temp_basal(counts / RATE_COUNTS_PER_U, half_hours * 30 * MINUTE_S):
            return self._nak(NAKS.get(refusal, Nak.REFUSED))
        return SILENCE if self._armed.strikes(PumpFault.LOST_BASAL_ACK) else self._coded(Command.ACK)

    def _bolus(self, dose_mu: int) -> bytes:
        if self._armed.strikes(PumpFault.LOST_BOLUS_PACKET):
            return SILENCE
        if self.menu_depth:  # the error A52, which real pumps have only sometimes
            self.menu_depth = 0
            self._pump.crash()
            return SILENCE
        if refusal := self._pump.refusal(dose_mu):
            return self._nak(NAKS.get(refusal, Nak.REFUSED))
        for fault, nak in NAKS_WITHOUT_DOSE.items():
            if self._armed.strikes(fault):
                return self._nak(nak)
        if self._armed.strikes(PumpFault.OCCLUSION):
            self._pump.occlude_after(dose_mu // 200 * 100)
        bolus = self._pump.bolus(dose_mu)
        if isinstance(bolus, Refusal):  # somebody at the keypad, in another thread, was quicker
            return self._nak(Nak.REFUSED)
        if listing := next((way for fault, way in LISTINGS.items() if self._armed.strikes(fault)), None):
            self.history.listings[bolus.number] = listing
        if listing is Listing.TWICE:
            self._pump.shift_clock(90)
        return self._acknowledge_dose()

    def _acknowledge_dose(self) -> bytes:
        if self._armed.strikes(PumpFault.LOST_BOLUS_ACK):
            return SILENCE
        if self._armed.strikes(PumpFault.CUT_OFF_BOLUS_ACK):
            return self._coded(Command.ACK)[:7]
        nak = next((nak for fault, nak in NAKS_WITH_DOSE.items() if self._armed.strikes(fault)), None)
        return self._nak(nak) if nak else self._coded(Command.ACK)

    def _open_page(self, number: int) -> bytes:
        pages = self.frozen_pages or self.history.pages()
        if number >= len(pages) or self._armed.strikes(PumpFault.NAK_NO_PAGE):
            return self._nak(Nak.NO_SUCH_PAGE)
        self._page, self._fragment = sealed(pages[number]), 1
        if self._armed.strikes(PumpFault.BAD_PAGE_CRC):
            self._page = bytes([self._page[0] ^ 1]) + self._page[1:]
        # Twice in one second would give two pages of the same bytes, which no pump can fill.
        second = int(self._pump.status().pump_time_s)
        if number == 0 and second != self._rolled_over_s and self._armed.strikes(PumpFault.PAGE_ROLL_OVER):
            self._rolled_over_s = second
            self.history.write_now(ALARM_TONE_CHANGED, on_new_page=True)
        return self._next_fragment(advance=False)

    def _next_fragment(self, advance: bool) -> bytes:
        if advance and self._page and not self._armed.strikes(PumpFault.REPEATED_FRAGMENT):
            self._fragment += 1 + self._armed.strikes(PumpFault.SKIPPED_FRAGMENT)
        data = self._page[(self._fragment - 1) * FRAGMENT_BYTES :][:FRAGMENT_BYTES]
        if not data or (advance and self._armed.strikes(PumpFault.LOST_FRAGMENT)):
            return SILENCE
        last = LAST_FRAGMENT if self._fragment == FRAGMENTS else 0
        return self._coded(Command.HISTORY, bytes([self._fragment | last]) + data)

    def _nak(self, nak: Nak) -> bytes:
        return self._coded(Command.NAK, bytes([nak]))

    def _coded(self, command: int, body: bytes = SHORT_BODY) -> bytes:
        return encode_packet(Packet(self._pump.pump_id, command, body))
