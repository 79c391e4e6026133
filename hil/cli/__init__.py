"""The `bolusd-hil` program."""

from collections.abc import Sequence

from bolusd.daemon.cli.dispatch import Command, dispatch

ABOUT = "The bench for bolusd: virtual patients, emulated devices, faults, studies and benchmarks."


def _command(name: str, summary: str, arguments: str) -> tuple[str, Command]:
    return name, Command(f"{__name__}.{name}", summary, f"bolusd-hil {name} {arguments}".strip())


COMMANDS = dict(
    [
        _command("demo", "Learn from a simulated week, then dose a day of meals.", ""),
        _command("devices", "Run an emulated CGM and pump in real time.", "--dir bench"),
        _command(
            "lockstep",
            "Run the controller on a clock that another program moves.",
            "--config bolusd.toml --history history.csv",
        ),
        _command("ward", "Run a ward of six virtual patients, to rehearse on.", "--dir rehearsal"),
        _command("study", "Compare the dosing methods on virtual patients.", "--seeds 2 --report study.html"),
        _command("pool", "Pool the figures of `bolusd advise` over people.", "anna.csv ben.csv"),
        _command("hindsight", "Set warnings and advice beside what really followed.", "anna.csv ben.csv"),
        _command("faults", "Try the daemon against faults.", "--meals 100 --seed 1"),
        _command("benchmark", "Measure speed and memory beside their baselines.", "--json"),
    ]
)


def main(argv: Sequence[str] | None = None) -> int:
    return dispatch("bolusd-hil", ABOUT, COMMANDS, argv)
