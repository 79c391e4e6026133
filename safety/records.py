"""What the gate is told. Times are Unix seconds; `_mu` is insulin as a whole count of milliunits."""

from dataclasses import dataclass

MINUTE_S = 60.0
HOUR_S = 3600.0
MU_PER_U = 1000

LOW_MARKER_MG_DL = 39
HIGH_MARKER_MG_DL = 401


@dataclass(frozen=True, slots=True)
class Reading:
    """One CGM value. 39 is LOW, anything less is a low or a sensor error, and 401 is HIGH."""

    time_s: float
    mg_dl: float
    noisy: bool = False  # by the sensor's own word

    @property
    def is_number(self) -> bool:
        """False for the markers and error codes, which must stay out of trends and training."""
        return LOW_MARKER_MG_DL < self.mg_dl < HIGH_MARKER_MG_DL


@dataclass(frozen=True, slots=True)
class Dose:
    """Insulin given at once, or evenly over `duration_s` from `time_s`."""

    time_s: float
    units: float
    duration_s: float = 0.0


@dataclass(frozen=True, slots=True)
class Meal:
    """Food. `carbs_g` is None where nobody counted it."""

    time_s: float
    carbs_g: float | None


@dataclass(frozen=True, slots=True)
class BasalRate:
    """A rate that holds until the next."""

    time_s: float
    u_per_h: float


@dataclass(frozen=True, slots=True)
class TempBasal:
    """A span in which the pump left its schedule, as it really ran. A suspension has the amount 0."""

    start_s: float
    end_s: float
    amount: float  # U/h, or percent of the schedule
    is_percent: bool = False


@dataclass(frozen=True, slots=True)
class PumpBolus:
    """One bolus in the pump's history, whoever asked for it."""

    key: str  # the same in every read, even as the record grows or a clock changes; unique to this bolus
    time_s: float
    programmed_mu: int
    delivered_mu: int
    duration_s: float = 0.0
    command_id: str | None = None  # only where the pump's protocol keeps it


@dataclass(frozen=True, slots=True)
class StepBand:
    """Doses up to and including `up_to_mu` must be a multiple of `step_mu`."""

    up_to_mu: int
    step_mu: int


@dataclass(frozen=True, slots=True)
class PumpState:
    """One whole read of the pump. Every time is on the host's clock, worked out from its age on the pump's."""

    time_s: float  # when the read began
    pump_id: str
    reservoir_mu: int
    max_bolus_mu: int
    steps: tuple[StepBand, ...]  # ascending
    clock_error_s: float  # the pump's clock minus the host's
    suspended: bool = False
    bolusing: bool = False  # at any moment of the read
    alarm: str | None = None  # in words; also for rewinding and priming
    history_fault: str | None = None  # in words: why the records below may lack insulin
    boluses: tuple[PumpBolus, ...] = ()
    temp_basals: tuple[TempBasal, ...] = ()  # oldest first, never overlapping
    scheduled_basal: tuple[BasalRate, ...] = ()  # the pump's own programme, where it tells
    primes: tuple[Dose, ...] = ()  # left the reservoir, but not into the person
    rewinds_s: tuple[float, ...] = ()  # when the reservoir was changed
    can_withhold: bool = False  # it can take the low guard's temporary basal
    running_temp: TempBasal | None = None  # the temporary rate now set, with the end that the pump plans
    battery_low: bool = False
    battery_v: float | None = None
    battery_pct: int | None = None
