"""simglucose plays the patient for a day, and bolusd doses the meals through `bolusd-hil lockstep`.

Run it with a Python that has simglucose, and give it the path of bolusd-hil if that is not on the PATH.
"""

import json
import subprocess
import sys
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

from simglucose.patient.t1dpatient import Action, T1DPatient
from simglucose.sensor.cgm import CGMSensor

START = datetime(2026, 3, 9, 6, tzinfo=UTC)
MEALS_G = {60: 45, 390: 70, 750: 80}  # by minute
SETTINGS = """
timezone = "UTC"
basal_u_per_h = 1.27
limits = { max_bolus_u = 15, max_iob_u = 20 }
calculator = { carb_ratio_g_per_u = 10, correction_mg_dl_per_u = 30 }
cgm = { transport = "serial", port = "unused" }
pump = { transport = "serial", port = "unused", serial = "000000" }
"""


def live_a_day(bolusd):
    def ask(**line):
        print(json.dumps(line), file=bolusd.stdin, flush=True)
        answer = json.loads(bolusd.stdout.readline())
        if "error" in answer:
            sys.exit(answer["error"])
        return answer

    patient, sensor = T1DPatient.withName("adult#001"), CGMSensor.withName("GuardianRT", seed=1)
    trace = []
    for minute in range(24 * 60):
        time = START + timedelta(minutes=minute)
        glucose = {"glucose_mg_dl": round(sensor.measure(patient))} if minute % 5 == 0 else {}
        answers = [ask(time=time.isoformat(), **glucose)]
        if grams := MEALS_G.get(minute, 0):
            answers.append(ask(run=["meal", str(grams)]))
            answers.append(ask(run=["confirm", answers[-1]["output"]["id"]]))
            print(f"{time:%H:%M}  {grams} g  {answers[-1]['bolus_u']} U")
        units = sum(answer["bolus_u"] for answer in answers) + answers[-1]["basal_u_per_h"] / 60
        patient.step(Action(CHO=grams, insulin=units))
        trace.append(patient.observation.Gsub)
    print(f"In range: {sum(70 <= mg_dl <= 180 for mg_dl in trace) / len(trace):.0%}")


with tempfile.TemporaryDirectory() as folder:
    settings, history = Path(folder, "bolusd.toml"), Path(folder, "history.csv")
    settings.write_text(SETTINGS)
    first_time = (START - timedelta(minutes=5)).isoformat()
    history.write_text(f"time,glucose_mg_dl,bolus_u,carbs_g,basal_u_per_h\n{first_time},139,,,\n")
    program = sys.argv[1] if sys.argv[1:] else "bolusd-hil"
    command = [program, "lockstep", "--config", settings, "--history", history]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        live_a_day(process)
