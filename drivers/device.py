"""What the daemon needs of a CGM and a pump. Calls block, come from one thread and end in bounded time."""

from dataclasses import dataclass
from typing import Protocol

from bolusd.safety.delivery import Reply
from bolusd.safety.gate import Approval
from bolusd.safety.guard import BasalApproval
from bolusd.safety.records import MINUTE_S, PumpState, Reading

NOISY_FROM = 3  # "medium" on Dexcom's scale, which Nightscout shares; oref0 draws the line there too


class DeviceError(Exception):
    """A device is absent, silent or garbled. The message names the cause; a later call tries afresh."""


class CodecError(DeviceError):
    """Bytes that are not what the protocol says."""


@dataclass(frozen=True, slots=True)
class BolusResult:
    reply: Reply
    detail: str = ""


UNUSABLE_APPROVAL = BolusResult(Reply.NOT_SENT, "the approval is spent, expired or not the gate's")


def withholding_result(approval: BasalApproval, amount: float, left_s: float, why_not: str) -> BolusResult:
    """Judge the command by the temporary rate that was read back after it, whatever the pump answered."""
    is_stopped = not amount and abs(left_s - approval.duration_s) <= 2 * MINUTE_S
    is_done = is_stopped if approval.duration_s else not left_s
    return BolusResult(Reply.ACCEPTED) if is_done else BolusResult(Reply.REFUSED, why_not)


class Cgm(Protocol):
    def read(self, since_s: float) -> list[Reading]:
        """The readings dated from `since_s` on, oldest first, with LOW, HIGH and error codes among them.

        A reading may come again in a later call, dated up to a few seconds differently.
        """

    def close(self) -> None: ...


class Pump(Protocol):
    @property
    def rest_s(self) -> float:
        """How long to leave it alone while nothing is happening, to spare its battery."""

    def read(self, since_s: float) -> PumpState:
        """The state now, with history back to `since_s`. History that cannot be had sets `history_fault`."""

    def bolus(self, approval: Approval) -> BolusResult:
        """Send the dose at most once, and only if `approval.spend` agrees. Never raises DeviceError."""

    def withhold(self, approval: BasalApproval) -> BolusResult:
        """Stop the basal, or end our own stop, in one attempt. Never raises DeviceError.

        The pump is read back. ACCEPTED: it is as asked. REFUSED: it is not. UNKNOWN: it could not be read.
        """

    def close(self) -> None: ...
