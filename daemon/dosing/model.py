"""The model file: versioned, checksummed JSON."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

from bolusd.daemon.dosing.method import Method
from bolusd.daemon.dosing.response.trust import CURVES_SKILLS, Trust, ramp
from bolusd.daemon.dosing.validation import Validation
from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.text import read_text, write_text

FORMAT = "bolusd-model"
VERSION = 2
MAX_BYTES = 8 * 2**20

# The default comes first. Each name is a module in `dosing` with `load(parameters, validation) -> Method`,
# and one in `learning` with `fit(data, use_carbs) -> (parameters, validation)`.
METHODS = ("response", "stepwise")


@dataclass(frozen=True, slots=True)
class Model:
    name: str  # of the method
    method: Method = field(repr=False, compare=False)
    checksum: str
    validation: Validation
    use_carbs: bool
    text: str = field(repr=False, compare=False)


def make_model(name: str, use_carbs: bool, parameters: dict[str, Any], validation: Validation) -> Model:
    """A new model. It passes through its text, so it decides just as its file will."""
    content = {
        "method": name,
        "use_carbs": use_carbs,
        "validation": asdict(validation),
        "parameters": parameters,
    }
    whole = {"format": FORMAT, "version": VERSION, "sha256": _checksum(content), "model": content}
    return parse_model(json.dumps(whole, separators=(",", ":")) + "\n")


def save_model(model: Model, path: Path) -> None:
    write_text(path, [model.text])


def load_model(path: Path) -> Model:
    return parse_model(read_text(path, MAX_BYTES), str(path))


def parse_model(text: str, source: str = "The model") -> Model:
    """Raises BadInput, naming `source`, unless the text is a whole model that this version knows."""
    again = "Make a new one with `bolusd train`."
    try:
        whole = json.loads(text)
    except (ValueError, RecursionError):
        whole = None
    if not isinstance(whole, dict) or whole.get("format") != FORMAT:
        raise BadInput(f"{source} is not a bolusd model, or is damaged. {again}")
    if whole.get("version") not in range(1, VERSION + 1):
        found = f"{whole.get('version')!r:.20}"
        raise BadInput(f"{source} has format version {found}, and this bolusd reads up to {VERSION}. {again}")
    try:
        return _unpack(whole["model"], whole["sha256"], whole["version"], text)
    except (LookupError, TypeError, ValueError, ArithmeticError, RecursionError) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise BadInput(f"{source} is damaged: {fault}. {again}") from error


def _unpack(content: dict[str, Any], checksum: str, version: int, text: str) -> Model:
    if _checksum(content) != checksum:
        raise ValueError("its checksum does not match")
    name = content["method"]
    if name not in METHODS:
        raise ValueError(f"the method {name!r:.40} is unknown")
    validation = Validation(**content["validation"])
    parameters = content["parameters"]
    if (name, version) == ("response", 1):
        parameters = _from_version_1(parameters, validation)
    method = import_module(f"{__package__}.{name}").load(parameters, validation)
    return Model(name, method, checksum, validation, content["use_carbs"], text)


def _from_version_1(parameters: dict[str, Any], validation: Validation) -> dict[str, Any]:
    """Trust was one number, the leeway. Nothing was kept of the diary's gaps or of lows, so none are assumed."""
    trust = Trust(curves=ramp(validation.skill, *CURVES_SKILLS), leeway=parameters["trust"])
    return {**parameters, "trust": asdict(trust)}


def _checksum(content: dict[str, Any]) -> str:
    """Of the content and not of its spelling, so that a change of line ends or indentation does no harm."""
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(canonical.encode()).hexdigest()
