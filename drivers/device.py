"""What the daemon needs of a CGM and a pump. Calls block, come from one thread and end in bounded time."""

from dataclasses import dataclass
from typing import Protocol

from bolusd.safety.delivery import Reply
from bolusd.safety.gate import Approval
from bolusd.safety.records import PumpState, Reading


class DeviceError(Exception):
    """A device is absent, silent or garbled. The message names the cause; a later call tries afresh."""


class CodecError(DeviceError):
    """Bytes that are not what the protocol says."""


@dataclass(frozen=True, slots=True)
class BolusResult:
    reply: Reply
    detail: str = ""


class Cgm(Protocol):
    def read(self, since_s: float) -> list[Reading]:
        """The readings dated from `since_s` on, oldest first, with LOW, HIGH and error codes among them.

        A reading may come again in a later call, dated up to a few seconds differently.
        """

    def close(self) -> None: ...


class Pump(Protocol):
    def read(self, since_s: float) -> PumpState:
        """The state now, with history back to `since_s`. History that cannot be had sets `history_fault`."""

    def bolus(self, approval: Approval) -> BolusResult:
        """Send the dose at most once, and only if `approval.spend` agrees. Never raises DeviceError."""

    def close(self) -> None: ...
