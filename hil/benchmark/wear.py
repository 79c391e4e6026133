"""What a day costs the pump's battery and the SD card, beside an earlier release."""

from collections.abc import Iterator
from pathlib import Path

from bolusd.hil.benchmark.figures import Figure, Series, Target
from bolusd.hil.benchmark.life import Day, life
from bolusd.hil.benchmark.offline import BREAKFAST_S
from bolusd.hil.benchmark.plan import Plan

PACKETS = Target(0.25)
WRITTEN_MB = Target(3, 1)
NO_RELEASE = "no earlier release was named. See --release."


def wear(plan: Plan) -> Iterator[Figure]:
    """Both versions live the same days. Packets include each copy in a wake-up burst. Bytes are Linux's
    `write_bytes`, which leaves out the file system's own records, the system log and relearning.
    """
    quiet, fed = _days(plan, "present", None)
    earlier = _days(plan, "earlier", plan.release) if plan.release else None
    yield Figure(
        "Radio packets on a day with no meal, every copy counted",
        Series("this version", "packets", [quiet.packets]),
        Series("the earlier release", "packets", [earlier[0].packets]) if earlier else None,
        PACKETS,
        absent=None if earlier else NO_RELEASE,
    )
    work = "Written to disk on a day with three meals"
    if not fed.written_bytes:
        yield Figure(work, None, absent=f"Linux counts no writes in {plan.folder}. See --dir.")
        return
    written = Series("this version", "MB", [fed.written_bytes / 1e6])
    yield Figure(work, written, target=WRITTEN_MB)
    if earlier:
        theirs = Series("the earlier release", "MB", [earlier[1].written_bytes / 1e6])
        yield Figure("The same, beside the earlier release", written, theirs)


def _days(plan: Plan, name: str, python: Path | None) -> tuple[Day, Day]:
    with life(plan.folder / name, BREAKFAST_S, python) as lived:
        # Version 0.1 cannot wake a pump through the USB stick, so both have a board on a UART.
        lived.stick.is_usb = False
        return lived.live_day(plan.sizes.wear_turn_min, meals_g={}), lived.live_day(plan.sizes.wear_turn_min)
