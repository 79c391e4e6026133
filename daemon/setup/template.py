"""The commented settings file that `bolusd init` writes."""

import json
from dataclasses import dataclass
from pathlib import Path

from bolusd.daemon.settings import FORMAT_VERSION
from bolusd.daemon.units import MG_DL_PER_MMOL_L
from bolusd.drivers.mqtt.settings import BrokerSettings
from bolusd.safety.limits import BOUNDS, Limits

URLS_FILE = "notify.urls"
DEFAULT_LIMITS = {
    "max_carbs_g": "A larger meal is rejected",
    "max_auto_carbs_g": "A larger meal waits for a person, even in auto",
    "low_mg_dl": "No dose under this glucose",
    "max_reading_age_min": "No dose on an older reading",
    "min_interval_min": "The least time between commanded boluses",
    "proposal_min": "How long a proposal waits",
    "insulin_peak_min": "When the insulin acts most",
    "insulin_duration_h": "How long it acts",
}


@dataclass(frozen=True, slots=True)
class Answers:
    """Named as the flags are."""

    max_bolus: float
    max_iob: float
    timezone: str
    units: str
    data: Path
    socket: Path
    basal: float | None = None
    carb_ratio: float | None = None
    correction: float | None = None  # in `units`
    pump_serial: str | None = None
    region: str | None = None
    cgm_port: Path | None = None
    pump_port: Path | None = None
    broker: tuple[str, int] | None = None
    rig: str | None = None
    participant: str | None = None
    notify: bool = False


def correction_mg_dl_per_u(correction: float, units: str) -> float:
    return round(correction * MG_DL_PER_MMOL_L, 1) if units == "mmol/L" else correction


def settings_text(answers: Answers) -> str:
    return "\n".join(part(answers) for part in (_top, _limits, _calculator, _devices, _options))


def _top(answers: Answers) -> str:
    return f"""\
# bolusd settings; docs/settings.md has every key. bolusd is research software, not a medical device.
# After a change, run `bolusd doctor` and restart the daemon. Relative paths start at this file's folder.
format = {FORMAT_VERSION}

# A study code, which every message and export names. Never use the person's name.
{_line("participant", answers.participant)}
# "advise" never commands the pump; "confirm" waits for a person; "auto" doses an announced meal at once.
mode = "confirm"
# The zone of the pump's clock, and of every time of day here.
timezone = {_toml(answers.timezone)}
# What people see: "mg/dL" or "mmol/L". The values in this file are always in mg/dL.
units = {_toml(answers.units)}
# Keep it equal to the pump's schedule: one rate, or rates by start, as {{ "00:00" = 0.8, "06:00" = 1.0 }}.
{_line("basal_u_per_h", answers.basal)}

# The model doses, unless this names "calculator" or a function of your own, as "FILE.py:NAME".
{_line("method", None)}
# Small corrections between meals. They need a model and [calculator]. Read docs/safety.md first.
follow_up = false
# Stops the basal for 30 min before a low.
low_guard = false

journal = {_toml(answers.data / "journal.sqlite")}
# Made by `bolusd train`.
model = {_toml(answers.data / "model.json")}
socket = {_toml(answers.socket)}
"""


def _limits(answers: Answers) -> str:
    limits = Limits(answers.max_bolus, answers.max_iob)
    defaults = "".join(
        f"# {key} = {getattr(limits, key):g}".ljust(28) + f"# {meaning}; {_bounds(key)}.\n"
        for key, meaning in DEFAULT_LIMITS.items()
    )
    return f"""\
[limits]
# The largest single bolus; {_bounds("max_bolus_u")}.
max_bolus_u = {_toml(answers.max_bolus)}
# The most insulin on board, a new dose included; {_bounds("max_iob_u")}.
max_iob_u = {_toml(answers.max_iob)}
# These are the defaults.
{defaults}# One follow-up, which is otherwise a fifth of the largest bolus; {_bounds("max_follow_up_u")}.
{_line("max_follow_up_u", None)}
"""


def _calculator(answers: Answers) -> str:
    correction = answers.correction and correction_mg_dl_per_u(answers.correction, answers.units)
    return f"""\
# It doses while there is no model. Either value may follow the time of day, as the basal does.
{"" if correction else "# "}[calculator]
{_line("carb_ratio_g_per_u", answers.carb_ratio)}
{_line("correction_mg_dl_per_u", correction)}
"""


def _devices(answers: Answers) -> str:
    if answers.broker:
        return _mqtt_devices(*answers.broker, str(answers.rig))
    return f"""\
# A Dexcom receiver. For a device on a broker, see docs/mqtt.md.
[cgm]
transport = "serial"
port = {_toml(answers.cgm_port)}

# A Medtronic pump, through a radio stick.
[pump]
transport = "serial"
port = {_toml(answers.pump_port)}
serial = {_toml(answers.pump_serial)}
# The radio band: "us" is 916 MHz, and "worldwide" is 868 MHz.
region = {_toml(answers.region)}
"""


def _mqtt_devices(host: str, port: int, rig: str) -> str:
    try:
        BrokerSettings(host, rig, port)
        optional = "# "
    except ValueError:  # it is not on loopback, and needs a login
        optional = ""
    return f"""\
[cgm]
transport = "mqtt"

[pump]
transport = "mqtt"

[mqtt]
host = {_toml(host)}
port = {port}
rig = {_toml(rig)}
# The daemon's password and the broker's certificate authority. Only a broker on loopback may go without.
{optional}username = {_toml(f"{rig}-daemon")}
{optional}password_file = "mqtt.password"
{optional}ca_file = "ca.crt"
"""


def _options(answers: Answers) -> str:
    off = "" if answers.notify else "# "
    return f"""\
# `bolusd notify` sends alarms to the Apprise URLs in this file, one a line. See docs/night.md.
{off}[notify]
{off}urls_file = "{URLS_FILE}"

# A meal that is proposed each day, and waits for a person in every mode.
# [[meals]]
# name = "lunch"
# at = "12:00"
# carbs_g = 60

# Learn a new model from the journal each night.
# [relearning]
# at = "03:30"

# Where `bolusd web` listens. Read docs/web.md before changing the host.
# [web]
# host = "127.0.0.1"
# port = 8080
"""


def _bounds(key: str) -> str:
    return "{} to {}".format(*BOUNDS[key])


def _line(key: str, value: float | str | None) -> str:
    """A person's own value gets no example, which could be switched on unread."""
    return f"# {key} =" if value is None else f"{key} = {_toml(value)}"


def _toml(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return json.dumps(str(value), ensure_ascii=False)
