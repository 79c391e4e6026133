"""Whether the time and memory of an import grow faster than its files."""

import json
import math
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

from bolusd.daemon.errors import Failure

READINGS_A_DAY = 288
MEAL_HOURS = (7, 12, 18)

# In a process of its own. VmHWM, unlike ru_maxrss, does not start from the parent's size.
_MEASURE = """
import re, sys, time
import bolusd.daemon.cli.import_
from bolusd.daemon.cli import main
def peak_kib(): return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
start_s, start_kib = time.process_time(), peak_kib()
status = main(sys.argv[1:])
print(time.process_time() - start_s, (peak_kib() - start_kib) / 1024)
sys.exit(status)
"""


def import_growth(days: Sequence[int] = (90, 900)) -> dict[str, dict[str, list[float]]]:
    """For a CSV and a JSON source: the size, CPU time and added peak memory at each number of days."""
    results = {}
    for source, lines in (("clarity", _clarity), ("nightscout", _nightscout)):
        sizes, times, peaks = zip(*(_measure(lines, count) for count in days), strict=True)
        results[source] = {"days": [*days], "file_mib": [*sizes], "cpu_s": [*times], "peak_mib": [*peaks]}
    return results


def _measure(lines: Callable[[int], Iterator[str]], days: int) -> tuple[float, float, float]:
    with TemporaryDirectory() as folder:
        export = Path(folder, "export")
        with export.open("w") as stream:
            stream.writelines(lines(days))
        words = [
            "import",
            str(export),
            "--timezone",
            "Asia/Tokyo",
            "--out",
            f"{folder}/history.csv",
            "--json",
        ]
        done = subprocess.run([sys.executable, "-c", _MEASURE, *words], capture_output=True, text=True)
        if done.returncode:
            raise Failure(f"the import of {days} generated days failed: {done.stderr}")
        summary, figures = done.stdout.splitlines()
        history = json.loads(summary)["history"]
        if (history["readings"], history["meals"]) != (days * READINGS_A_DAY, days * len(MEAL_HOURS)):
            raise Failure(f"the import of {days} generated days lost events: {history}")
        cpu_s, peak_mib = map(float, figures.split())
        return export.stat().st_size / 2**20, cpu_s, peak_mib


def _moments(days: int) -> Iterator[tuple[datetime, int, bool]]:
    """Each reading's time and value, and whether a meal is eaten then."""
    for step in range(days * READINGS_A_DAY):
        time = datetime(2023, 1, 1, tzinfo=UTC) + timedelta(minutes=5 * step)
        yield time, round(140 + 60 * math.sin(step / 17)), time.minute == 0 and time.hour in MEAL_HOURS


def _clarity(days: int) -> Iterator[str]:
    yield (
        "Index,Timestamp (YYYY-MM-DDThh:mm:ss),Event Type,Event Subtype,Patient Info,Device Info,"
        "Source Device ID,Glucose Value (mg/dL),Insulin Value (u),Carb Value (grams),Duration (hh:mm:ss),"
        "Glucose Rate of Change (mg/dL/min),Transmitter Time (Long Integer),Transmitter ID\n"
    )
    for time, mg_dl, has_meal in _moments(days):
        start = f"1,{time:%Y-%m-%dT%H:%M:%S}"
        yield f"{start},EGV,,,,android G6,{mg_dl},,,,,3210974,XXXXXX\n"
        if has_meal:
            yield f"{start},Insulin,Fast-Acting,,,android G6,,5.50,,,,\n{start},Carbs,,,,android G6,,,50,,,\n"


def _nightscout(days: int) -> Iterator[str]:
    """One record a line, as in a database dump, with a loop's temporary basal rate every half hour."""
    basal = [{"time": "00:00", "value": 0.8}, {"time": "06:00", "value": 1.1}]
    yield json.dumps({"store": {"Default": {"timezone": "Asia/Tokyo", "basal": basal}}}) + "\n"
    for time, mg_dl, has_meal in _moments(days):
        text = time.isoformat()
        records = [{"type": "sgv", "sgv": mg_dl, "date": int(time.timestamp() * 1000), "dateString": text}]
        if time.minute % 30 == 0:
            records.append(
                {"created_at": text, "eventType": "Temp Basal", "rate": mg_dl / 100, "duration": 20}
            )
        if has_meal:
            records.append({"created_at": text, "eventType": "Meal Bolus", "insulin": 5.5, "carbs": 50})
        yield from (json.dumps(record) + "\n" for record in records)
