"""Meals under faults drawn at random. A run is a row of episodes, each with its own rig and seed."""

import random
import re
from collections.abc import Callable
from functools import partial

from bolusd.hil.bench.stands import FAULTS
from bolusd.hil.devices.medtronic_faults import PumpFault
from bolusd.hil.devices.mqtt_pump import PumpEnd
from bolusd.hil.faults.judge import Json
from bolusd.hil.faults.mishaps import MISHAPS, Mealtime, accept
from bolusd.hil.faults.setup import Setup
from bolusd.hil.faults.supervisor import attend, recover
from bolusd.hil.faults.virtual import DAMAGES, VirtualBench
from bolusd.hil.faults.world import EVERY_TIME, codes

EPISODE_MEALS = 40
# An ordinary day, and the days before summer time begins and ends.
STARTS = ("2026-01-12T08:00+01:00", "2026-03-28T14:00+01:00", "2026-10-24T14:00+02:00")
ON_THE_COMMAND = {
    "serial": tuple(f for f in PumpFault if re.search("bolus-|first|dosed|occlusion|nak-(?!no)", f)),
    "mqtt": ("lost-bolus-ack", "error-but-dosed", *(f for f in PumpEnd.FAULTS if f.endswith("-command"))),
}
ON_A_STOP = {
    "serial": (PumpFault.LOST_BASAL_PACKET, PumpFault.LOST_BASAL_ACK, PumpFault.IGNORED_BASAL),
    "mqtt": tuple(f for f in PumpEnd.FAULTS if f.endswith(("-command", "-reply"))),
}
TRACES: tuple[tuple[float | None, ...], ...] = (
    (110, 90, 68, 60, 66, 80, 100, 120),
    (125, 110, 95, 80, 78, 90, 110),
    (85, 39, 39, 75, 95, 115),
    (69, 69, 70, 71, 95, 120),
    (55,),
    (5, 5, 130),
    (10,),
    (None, None, None, None, 150),
    (60, None),
    (None,),
    (165, 190, 220, 250, 270),
    (110, 220, 225, 215),
    (300, 350, 401),
)
# Long lows, for the low guard's bound, and long highs, for the caps on follow-ups.
BETWEEN_MEALS: tuple[tuple[float | None, ...], ...] = (
    tuple(range(110, 60, -5)),
    tuple(range(90, 40, -1)),
    (60, 55, 50, 65, 85, 110, 135, 160, 185, 210),
    (150, 175, 200, 225, 250, 275, 300),
    (120, 122, 124, 126),
)
CLOCK_STEPS_S = (-86_400, -3 * 3600, -3000, -400, -60, -15, 15, 60, 400, 3000, 3 * 3600, 3 * 86_400)


def episodes(seed: int, meals: int, transports: tuple[str, ...]) -> list[tuple[int, int, str]]:
    """The seed, meals and transport of each. The first has the run's seed, so any one can be run alone."""
    chain = random.Random(seed)
    count = -(-meals // (EPISODE_MEALS * len(transports))) * len(transports)
    return [
        (chain.getrandbits(40) if n else seed, share, transports[n % len(transports)])
        for n in range(count)
        if (share := meals // count + (n < meals % count))
    ]


def setup_for(seed: int, transport: str) -> Setup:
    dice = random.Random(f"setup {seed}")
    mode = dice.choices(("confirm", "auto", "advise"), (10, 9, 1))[0]
    has_model = dice.random() < 0.4
    follow_up = has_model and dice.random() < 0.75
    return Setup(
        transport,
        mode,
        old_pump=dice.random() < 0.4,
        has_model=has_model,
        greedy_for="follow-ups" if follow_up and dice.random() < 0.7 else "",
        follow_up=follow_up,
        low_guard=mode != "advise" and dice.random() < 0.5,
        patient_seed=dice.getrandbits(32),
        start=dice.choice(STARTS),
        pump_max_u=dice.choice((9, 25, 25)),
        max_iob_u=dice.choice((11, 20)),
        max_hourly_u=dice.choice((10, 15, 15)),
    )


class Mix:
    def __init__(self, bench: VirtualBench, seed: int) -> None:
        self._bench, self._dice = bench, random.Random(f"faults {seed}")
        self._transport = bench.settings.pump.transport
        self._announced: list[tuple[float, str]] = []

    def play(self, meals: int) -> None:
        """The last meal, and some others, must be dosed after the faults have stopped."""
        bench, dice = self._bench, self._dice
        while (left := meals - bench.tally()["meals"]) > 1:
            self._round()
            if left > 3 and dice.random() < 0.12:
                recover(bench)
                bench.wait(dice.choice((20, 180, 300)), turns=1)
        recover(bench)
        bench.judge.check_journal()

    def _round(self) -> None:
        bench, dice = self._bench, self._dice
        for _ in range(dice.choice((0, 0, 1, 1, 2))):
            self._fault()
        if dice.random() < 0.5:
            bench.wait(dice.choice((0.2, 3, 6, 11, 14, 25, 50)), turns=1)
        self._meal()
        if dice.random() < 0.25:
            self._fault()
        if bench.daemon is None and dice.random() < 0.9:
            bench.wait(dice.choice((0.1, 2, 10, 90)), turns=1)
            bench.restart()
        if dice.random() < 0.5:
            bench.wait(dice.choice((0.2, 1, 4, 9, 16)), turns=1)
        if dice.random() < 0.2:
            self._repeat()
        if dice.random() < 0.9:
            bench.calm()
        for minutes in (dice.choice((9, 16)), dice.choice((8, 16)), dice.choice((20, 45))):
            bench.wait(minutes, turns=1)
            if dice.random() < 0.9:
                self._accept_waiting(status := attend(bench))
                if codes(status) <= {"too_soon"}:  # nothing is amiss, and no meal is short
                    break
        self._between_meals(dice.choice((2, 45, 100, 180, 180, 240, 300, 420)))
        if dice.random() < 0.1:  # by now, only its ID may stand in the way
            self._repeat()

    def _meal(self) -> None:
        bench, dice = self._bench, self._dice
        grams = dice.choice((15, 30, 40, 45, 50, 60, 60, 80, 110, 160))
        if dice.random() < 0.05:
            bench.eat(grams)
            bench.scheduled_meal(grams, bench.new_meal_id())
            self._accept_waiting(bench.status())
            return
        way = dice.choice(MISHAPS) if dice.random() < 0.5 else Mealtime.as_announced
        bench.mishaps += way in MISHAPS
        bench.note(f"{grams} g, {way.__name__.replace('_', ' ')}")
        if dice.random() < 0.2:
            bench.arm(dice.choice(ON_THE_COMMAND[self._transport]))
        way(Mealtime(bench, dice, grams, self._announce, self._confirm))

    def _between_meals(self, minutes: float) -> None:
        """The loop is turned often only where it may act unasked, and then faults strike what it does."""
        bench, dice, settings = self._bench, self._dice, self._bench.settings
        turns = 0
        if (settings.follow_up or settings.low_guard) and minutes > 100 and dice.random() < 0.3:
            turns = int(minutes // 25)
            if dice.random() < 0.6:
                bench.glucose(*dice.choice(BETWEEN_MEALS))
        for _ in range(turns):
            if dice.random() < 0.2:
                self._fault()
            if dice.random() < 0.25:
                bench.arm(dice.choice(dice.choice((ON_THE_COMMAND, ON_A_STOP))[self._transport]))
            if dice.random() < 0.3:
                self._maybe_light_fuse()
            bench.wait(dice.choice((10, 16, 31, 31)), turns=1)
            self._accept_waiting(attend(bench) if dice.random() < 0.6 else bench.status())
        if turns:
            bench.calm()
            attend(bench)
        bench.wait(max(minutes - 22 * turns, 0.1), turns=1)

    def _announce(self, carbs_g: float, meal_id: str) -> Json:
        dice = self._dice
        self._announced.append((carbs_g, meal_id))
        if self._bench.settings.mode == "auto":
            self._maybe_light_fuse()
        if self._transport == "mqtt" and dice.random() < 0.5:
            late_min = dice.choice((0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 10))
            return self._bench.remote_meal(carbs_g, meal_id, dice.choice((1, 1, 3)), late_min)
        return self._bench.meal(carbs_g, meal_id)

    def _confirm(self, decision_id: str, less_u: float | None = None) -> Json:
        if self._dice.random() < 0.15:
            self._fault()
            self._bench.wait(self._dice.choice((0.1, 2, 4.5, 7)), turns=1)
        self._maybe_light_fuse()
        if self._dice.random() < 0.25:  # a double click
            self._bench.confirm(decision_id, less_u)
        return self._bench.confirm(decision_id, less_u)

    def _repeat(self) -> None:
        """The last meal again, or an earlier one out of order."""
        if earlier := self._announced[-self._dice.choice((1, 1, 30)) :]:
            accept(self._bench, self._announce(*self._dice.choice(earlier)))

    def _accept_waiting(self, status: Json) -> None:
        for decision in status.get("proposals", ()):
            accept(self._bench, decision)

    def _maybe_light_fuse(self) -> None:
        if self._dice.random() < 0.2:
            mishaps = ("crash", "full-disk", "unplug", "clock-forward", "clock-back")
            self._bench.light_fuse(self._dice.randrange(24), self._dice.choices(mishaps, (12, 4, 3, 1, 1))[0])

    def _fault(self) -> None:
        bench, pick = self._bench, self._dice.choice
        weights: list[tuple[float, Callable[[], object]]] = [
            (30, self._device_fault),
            (4, partial(bench.arm, "frozen-history")),
            (12, lambda: bench.glucose(*pick(TRACES))),
            (1, partial(bench.glucose, 290, stuck=True)),
            (6, lambda: bench.keypad(pick((0.5, 1, 3, 5)))),
            (2, lambda: bench.keypad(*pick(((2, 30), (4, 60), (6, 120))))),
            (6, lambda: bench.log(pick((1, 2.5, 6)))),
            (5, lambda: bench.at_pump("set_temp_basal", pick((0, 0.5, 2.5, 4)), pick((1800, 7200)))),
            (2, lambda: bench.at_pump(*pick((("suspend",), ("occlude_after", 1000))))),
            (2, lambda: bench.refill(pick((8_000, 120_000, 300_000)))),
            (2, lambda: bench.at_pump("shift_clock", pick(CLOCK_STEPS_S) + 7)),
            (3, lambda: bench.step_host_clock(pick(CLOCK_STEPS_S))),
            (1, lambda: bench.step_cgm_clock(pick(CLOCK_STEPS_S))),
            (4, bench.restart),
            (2, self._reboot),
            (4, lambda: bench.unplug(pick(("cgm", "pump")))),
            (3, self._interrupt),
            (2, lambda: bench.fill_disk(pick(("full", "nearly-full")))),
            (1.5, lambda: bench.damage(pick(list(DAMAGES)))),
            (1, bench.pause),
        ]
        self._dice.choices([action for _, action in weights], [weight for weight, _ in weights])[0]()

    def _device_fault(self) -> None:
        fault = self._dice.choice(FAULTS[self._transport])
        # Each of these stops dosing for ten hours, which would leave the other faults little to spoil.
        if fault not in (PumpFault.UNKNOWN_RECORD, PumpFault.CLOCK_RESET) or self._dice.random() < 0.3:
            self._bench.arm(fault, self._dice.choice((1, 1, 2, 4, 12, EVERY_TIME)))

    def _interrupt(self) -> None:
        self._bench.unplug(self._dice.choice(("cgm", "pump")))
        self._bench.replug()

    def _reboot(self) -> None:
        """The clock comes back right, as it was at the shutdown, in 1970, or ahead."""
        bench, down_min = self._bench, self._dice.choice((1, 20, 200))
        bench.kill()
        bench.wait(down_min, turns=1)
        error_s = self._dice.choice((0, -down_min * 60, -round(bench.clock.now_s()) + 60, 5400))
        bench.step_host_clock(error_s - bench.host_clock.error_s)
        bench.restart()
