"""The faults that the Medtronic emulator can be armed with."""

from enum import StrEnum


class PumpFault(StrEnum):
    # These happen once, on arming.
    ASLEEP = "asleep"
    CLOCK_CHANGE = "clock-change"  # a person sets it an hour ahead
    CLOCK_RESET = "clock-reset"
    KEYPAD_BOLUS = "keypad-bolus"
    UNKNOWN_RECORD = "unknown-record"
    RARE_RECORDS = "rare-records"  # a person changes settings that are seldom touched
    MENU_OPEN = "menu-open"  # a person has left the Bolus Wizard on the screen
    # These last until disarmed.
    WRONG_FREQUENCY = "wrong-frequency"
    OUT_OF_RANGE = "out-of-range"
    FROZEN_HISTORY = "frozen-history"
    LOW_BATTERY = "low-battery"
    PERCENT_BASAL = "percent-basal"  # the pump is set to take temporary rates in percent
    # These strike any exchange.
    CUT_OFF_REPLY = "cut-off-reply"
    CORRUPT_REPLY = "corrupt-reply"
    FOREIGN_PACKET = "foreign-packet"
    PORT_CLOSED = "port-closed"  # the stick gets half a request, and waits for the rest
    # These strike a bolus, which is not given.
    LOST_FIRST_ACK = "lost-first-ack"
    LOST_BOLUS_PACKET = "lost-bolus-packet"
    NAK_FIRST_STEP = "nak-first-step"
    NAK_REFUSED = "nak-refused"
    NAK_ABOVE_MAXIMUM = "nak-above-maximum"
    NAK_BUSY = "nak-busy"
    # These strike a bolus, which is given.
    LOST_BOLUS_ACK = "lost-bolus-ack"
    CUT_OFF_BOLUS_ACK = "cut-off-bolus-ack"
    ERROR_BUT_DOSED = "error-but-dosed"
    BUSY_BUT_DOSED = "busy-but-dosed"
    OCCLUSION = "occlusion"  # half-way
    LATE_BOLUS_RECORD = "late-bolus-record"
    GROWING_BOLUS_RECORD = "growing-bolus-record"
    BOLUS_LISTED_TWICE = "bolus-listed-twice"  # the clock is set 90 s ahead while it runs
    # These strike a temporary basal rate.
    LOST_BASAL_PACKET = "lost-basal-packet"  # not set
    LOST_BASAL_ACK = "lost-basal-ack"  # set; some pumps never acknowledge one
    IGNORED_BASAL = "ignored-basal"  # acknowledged, but not set
    # These strike a history page.
    NAK_NO_PAGE = "nak-no-page"
    LOST_FRAGMENT = "lost-fragment"
    REPEATED_FRAGMENT = "repeated-fragment"
    SKIPPED_FRAGMENT = "skipped-fragment"
    BAD_PAGE_CRC = "bad-page-crc"
    PAGE_ROLL_OVER = "page-roll-over"  # just after page 0 has been read


class Armed(dict[PumpFault, float]):
    """How many more times each fault will strike."""

    def strikes(self, fault: PumpFault) -> bool:
        if self.get(fault, 0) <= 0:
            return False
        self[fault] -= 1
        return True
