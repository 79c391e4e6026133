"""What is known of a patient, and the interface of whatever doses them."""

from collections import Counter
from dataclasses import dataclass, field, replace

from bolusd.daemon.history.records import History
from bolusd.hil.patients.diets import Serving
from bolusd.hil.patients.sensor import PERIOD_MIN
from bolusd.safety.records import MINUTE_S, BasalRate, Dose, Meal, Reading


@dataclass
class Chart:
    """The sensor, the pump's record and the diary, with nothing of the body. Local time is UTC."""

    start_s: float
    basal: list[BasalRate]  # as it ran; the first is the pump's schedule
    mg_dl: list[float] = field(default_factory=list)  # a reading every period from the start
    boluses: list[Dose] = field(default_factory=list)
    meals: list[Meal] = field(default_factory=list)

    @property
    def scheduled_u_per_h(self) -> float:
        return self.basal[0].u_per_h

    def time_at(self, minute: int) -> float:
        return self.start_s + minute * MINUTE_S

    def add_bolus(self, time_s: float, units: float) -> None:
        if units > 0:
            self.boluses.append(Dose(time_s, units))

    def set_basal(self, time_s: float, u_per_h: float) -> None:
        if u_per_h != self.basal[-1].u_per_h:
            self.basal.append(BasalRate(time_s, u_per_h))

    def history(self, since_s: float = 0.0) -> History:
        first = max(-int((self.start_s - since_s) // (PERIOD_MIN * MINUTE_S)), 0)
        return History(
            tuple(
                Reading(self.time_at(i * PERIOD_MIN), self.mg_dl[i]) for i in range(first, len(self.mg_dl))
            ),
            tuple(bolus for bolus in self.boluses if bolus.time_s >= since_s),
            tuple(sorted((meal for meal in self.meals if meal.time_s >= since_s), key=lambda m: m.time_s)),
            tuple(self.basal),
            ((self.start_s, 0),),
        )

    def copy(self) -> "Chart":
        return replace(
            self, basal=self.basal[:], mg_dl=self.mg_dl[:], boluses=self.boluses[:], meals=self.meals[:]
        )


class Doser:
    """Told what happens, it writes the insulin that it gives in the chart, from where the body takes it."""

    def __init__(self, chart: Chart) -> None:
        self.chart = chart
        self.counts: Counter[str] = Counter()

    def on_meal(self, now_s: float, serving: Serving, announced_g: float) -> None:
        raise NotImplementedError

    def on_reading(self, now_s: float) -> None:
        """The reading is the chart's newest."""

    def act_unasked(self, now_s: float, awake: bool) -> None:
        """Follows each reading, after any meal of the same minute."""

    def on_logged_food(self, now_s: float, carbs_g: float) -> None:
        """The person has treated a low, and says so."""

    def on_keypad(self, now_s: float, units: float) -> None:
        self.chart.add_bolus(now_s, units)

    def close(self) -> None:
        """The trial is over."""
