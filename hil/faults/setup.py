"""The rig on which a scenario or a random episode is played."""

import json
from dataclasses import asdict, dataclass

from bolusd.drivers.mqtt.settings import BrokerSettings

SETTINGS = """
mode = "{0.mode}"
timezone = "Europe/Paris"
basal_u_per_h = {0.basal_u_per_h}
remote_meals = {remote}
follow_up = {follow_up}
low_guard = {low_guard}
limits.max_bolus_u = 12
limits.max_iob_u = {0.max_iob_u}
limits.max_hourly_u = {0.max_hourly_u}
limits.max_carbs_g = {0.max_carbs_g}
calculator = {{ carb_ratio_g_per_u = {ratio}, correction_mg_dl_per_u = {0.correction_mg_dl_per_u} }}
cgm = {{ transport = "{0.transport}", port = "cgm" }}
pump = {{ transport = "{0.transport}", port = "pump", serial = "123456" }}
"""


@dataclass(frozen=True, slots=True)
class Setup:
    transport: str = "serial"
    mode: str = "confirm"
    old_pump: bool = False
    has_model: bool = False  # else the calculator doses
    greedy_for: str = (
        ""  # "meals" or "follow-ups": the model asks for far too much, and the gate must hold it
    )
    follow_up: bool = False
    low_guard: bool = False
    patient_seed: int | None = None  # without one there is no virtual patient, and glucose is as set
    usual_mg_dl: float = 140
    start: str = "2026-03-02T10:00+01:00"  # in virtual time
    pump_max_u: float = 25
    max_iob_u: float = 20
    max_hourly_u: float = 15
    max_carbs_g: float = 250
    carb_ratio_g_per_u: float | dict[str, float] = 10

    # The virtual patient's own, where there is one.
    @property
    def basal_u_per_h(self) -> float:
        return 1 if self.patient_seed is None else 1.7

    @property
    def correction_mg_dl_per_u(self) -> float:
        return 50 if self.patient_seed is None else 18

    def settings_text(self, broker: BrokerSettings | None) -> str:
        values = {"remote": bool(broker), "follow_up": self.follow_up, "low_guard": self.low_guard}
        plain = {key: json.dumps(value) for key, value in values.items()}
        ratio = json.dumps(self.carb_ratio_g_per_u, separators=(", ", " = "))
        login = asdict(broker).items() if broker else ()
        mqtt = "".join(f"mqtt.{key} = {json.dumps(value, default=str)}\n" for key, value in login if value)
        return SETTINGS.format(self, ratio=ratio, **plain) + mqtt
