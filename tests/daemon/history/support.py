import argparse
import json
from datetime import datetime
from math import inf
from pathlib import Path

from bolusd.daemon.cli.import_flags import add_import_arguments, import_options
from bolusd.daemon.history.history_file import local_time
from bolusd.daemon.history.importing import import_files

FIXTURES = Path(__file__).parents[2] / "fixtures"
EXPORTS = FIXTURES / "exports"
SECRETS = ("Zoë", "Surname", "1987", "SN7654321")


def imported(*paths, zone="Europe/Paris", flags=(), until_s=inf):
    parser = argparse.ArgumentParser()
    add_import_arguments(parser)
    args = parser.parse_args([*(["--timezone", zone] if zone else []), *flags])
    return import_files(paths, import_options(args, until_s))


def events(*paths, **options):
    """Each series as text, such as "08:00=5.5 19:00=4", in local time."""
    history = imported(*paths, **options).history
    series = {
        "glucose": [(r.time_s, r.mg_dl) for r in history.readings],
        "bolus": [(d.time_s, d.units) for d in history.boluses],
        "carbs": [(m.time_s, m.carbs_g) for m in history.meals],
        "basal": [(b.time_s, b.u_per_h) for b in history.basal],
    }
    return {
        name: " ".join(f"{local_time(history, time_s)[11:16]}={value:g}" for time_s, value in pairs)
        for name, pairs in series.items()
        if pairs
    }


def save(folder, content, name="export.csv"):
    path = folder / name
    if isinstance(content, list | dict):
        content = json.dumps(content)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def edited(folder, fixture, *replacements):
    text = (EXPORTS / fixture).read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    return save(folder, text, Path(fixture).name)


def glooko_cgm(folder, rows, unit="mg/dl", name="cgm.csv"):
    body = "".join(f"{time},{value},X\n" for time, value in rows)
    return save(folder, f"Timestamp,CGM Glucose Value ({unit}),Serial Number\n{body}", name)


def at(text):
    return datetime.fromisoformat(text).timestamp()
