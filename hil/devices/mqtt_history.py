"""A virtual pump's records, as the MQTT protocol's history."""

import math
from bisect import bisect_left, bisect_right
from itertools import pairwise

from bolusd.drivers.mqtt.pump_codec import MAX_DURATION_S
from bolusd.hil.devices.pump import Bolus, Event, Happening, VirtualPump

HALTS = {Happening.SUSPENDED, Happening.ALARM, Happening.REWOUND}
HALT_ENDED_BY = {
    Happening.RESUMED: Happening.SUSPENDED,
    Happening.ALARM_CLEARED: Happening.ALARM,
    Happening.PRIMED: Happening.REWOUND,
}

Record = dict[str, object]


class History:
    """Follows the pump's log from where it left off, so a long run does not slow it."""

    def __init__(self, pump: VirtualPump) -> None:
        self._pump = pump
        self._events_seen = 0
        self._boluses: list[Bolus] = []
        self._first_open = 0  # the boluses before this one can no longer change
        self._halts: set[Happening] = set()
        self._temp_u_per_h, self._temp_end_s = 0.0, -math.inf
        # Each is (time, rate), and holds until the next. None is the schedule.
        self._overrides: list[tuple[float, float | None]] = [(-math.inf, None)]
        self._schedule: list[tuple[float, float | None]] = [(-math.inf, pump.basal_u_per_h)]
        self._refills: list[Event] = []

    @property
    def bolus_count(self) -> int:
        return len(self._boluses)

    def catch_up(self, now_s: float) -> None:
        fresh = self._pump.boluses(self._first_open)
        self._boluses[self._first_open :] = fresh
        self._first_open = next((bolus.number for bolus in fresh if bolus.running), len(self._boluses))
        for event in self._pump.events(self._events_seen):
            self._events_seen += 1
            self._follow(event)
        self._end_temp_by(now_s)

    def records(self, now_s: float, since_s: float) -> dict[str, list[Record]]:
        """Whatever was in force at or after `since_s`, dated by age."""

        def age_s(time_s: float) -> float:
            return round(now_s - time_s, 3)

        boluses = self._boluses[
            bisect_left(self._boluses, since_s - MAX_DURATION_S, key=lambda b: b.time_s) :
        ]
        overrides = _from(self._overrides, since_s)
        refills = self._refills[bisect_left(self._refills, since_s, key=lambda event: event.time_s) :]
        return {
            "boluses": [_bolus(b, age_s(b.time_s)) for b in boluses if b.time_s + b.duration_s >= since_s],
            "temp_basals": [
                {"age_s": age_s(start_s), "end_age_s": age_s(end_s), "amount": rate, "is_percent": False}
                for (start_s, rate), (end_s, _) in pairwise([*overrides, (now_s, None)])
                if rate is not None and start_s < end_s
            ],
            "scheduled_basal": [
                {"age_s": age_s(t), "u_per_h": rate} for t, rate in _from(self._schedule, since_s)
            ],
            "primes": [
                {"age_s": age_s(e.time_s), "amount_mu": int(e.amount)}
                for e in refills
                if e.what is Happening.PRIMED
            ],
            "rewinds": [{"age_s": age_s(e.time_s)} for e in refills if e.what is Happening.REWOUND],
        }

    def _follow(self, event: Event) -> None:
        self._end_temp_by(event.time_s)
        if event.what in HALTS:
            self._halts.add(event.what)
        elif event.what in HALT_ENDED_BY:
            self._halts.discard(HALT_ENDED_BY[event.what])
        elif event.what is Happening.TEMP_BASAL:
            self._temp_u_per_h, self._temp_end_s = event.amount, event.time_s + event.duration_s
        elif event.what is Happening.BASAL:
            self._schedule.append((event.time_s, event.amount))
        if event.what in (Happening.REWOUND, Happening.PRIMED):
            self._refills.append(event)
        self._note_rate(event.time_s)

    def _end_temp_by(self, time_s: float) -> None:
        if -math.inf < self._temp_end_s <= time_s:
            end_s, self._temp_end_s = self._temp_end_s, -math.inf
            self._note_rate(end_s)

    def _note_rate(self, time_s: float) -> None:
        rate = 0.0 if self._halts else self._temp_u_per_h if time_s < self._temp_end_s else None
        if rate != self._overrides[-1][1]:
            self._overrides.append((time_s, rate))


def _from(changes: list[tuple[float, float | None]], since_s: float) -> list[tuple[float, float | None]]:
    first = bisect_right(changes, since_s, key=lambda change: change[0]) - 1
    return [(since_s, changes[first][1]), *changes[first + 1 :]]


def _bolus(bolus: Bolus, age_s: float) -> Record:
    return {
        "key": f"{bolus.time_s:.0f}-{bolus.number}",
        "age_s": age_s,
        "programmed_mu": bolus.programmed_mu,
        "delivered_mu": bolus.delivered_mu,
        "duration_s": bolus.duration_s,
        "command_id": bolus.command_id,
    }
