"""The `bolusd` program."""

from collections.abc import Sequence

from bolusd.daemon.cli.dispatch import Command, dispatch

ABOUT = "A meal-bolus controller. Research software: not a medical device, and untried on physical devices."


def _command(module: str, summary: str, example: str) -> Command:
    return Command(f"{__name__}.{module}", summary, f"bolusd {example}")


COMMANDS = {
    "init": _command("init", "Write a settings file.", "init --config bolusd.toml"),
    "doctor": _command("doctor", "Check the set-up. Never doses.", "doctor --config bolusd.toml"),
    "run": _command("run", "Run the daemon.", "run --config bolusd.toml"),
    "status": _command(
        "status", "Show glucose, insulin, the pump and alarms.", "status --config bolusd.toml"
    ),
    "meal": _command("meal", "Announce a meal.", "meal 60 --id lunch-0302 --config bolusd.toml"),
    "revise": _command(
        "meal",
        "Change a meal's grams or time, or ask for the rest of its insulin.",
        "revise lunch-0302 --carbs 40 --config bolusd.toml",
    ),
    "confirm": _command("act", "Send a proposed dose to the pump.", "confirm 7-4f2a91 --config bolusd.toml"),
    "cancel": _command(
        "act", "Withdraw a proposal, or a meal that is short.", "cancel 7-4f2a91 --config bolusd.toml"
    ),
    "pause": _command("act", "Stop all dosing until resumed. Basal goes on.", "pause --config bolusd.toml"),
    "resume": _command("act", "Allow dosing again.", "resume --config bolusd.toml"),
    "log": _command(
        "act",
        "Record a pen dose, food, a meter value or a note. Never doses.",
        "log --carbs 15 --config bolusd.toml",
    ),
    "retract": _command("act", "Undo a logged entry.", "retract log-12-9c01d3 --config bolusd.toml"),
    "settle": _command(
        "act",
        "Record what the pump's screen shows of a doubtful bolus.",
        "settle --units 4.5 --config bolusd.toml",
    ),
    "acknowledge": _command(
        "act", "Mark an alarm as seen.", "acknowledge low_reservoir --config bolusd.toml"
    ),
    "web": _command("web", "Serve the supervisor's page.", "web --config bolusd.toml"),
    "notify": _command("notify", "Send alarms to phones and e-mail.", "notify --test --config bolusd.toml"),
    "ward": _command("ward", "Serve one page for every rig on a broker.", "ward --config ward.toml"),
    "import": _command(
        "import_",
        "Turn vendors' exports into a history.",
        "import export.csv --timezone Europe/Paris --out history.csv",
    ),
    "train": _command("train", "Learn a model from a history.", "train history.csv --out model.json"),
    "recommend": _command(
        "recommend",
        "Work out one meal's dose from a history, with no device.",
        "recommend --model model.json --history history.csv --at 2026-03-09T12:00+01:00 --carbs 60",
    ),
    "advise": _command(
        "advise", "Set advice beside the doses given in a history.", "advise history.csv --report advice.html"
    ),
    "replay": _command(
        "replay", "Check the journal and recompute every decision.", "replay --config bolusd.toml"
    ),
    "export": _command(
        "export",
        "Write a history, tables of decisions and events, and a trial report.",
        "export --config bolusd.toml --out trial",
    ),
    "pool": _command(
        "pool",
        "Pool participants' exports into one report, by arm.",
        "pool --arm control P01 P02 --arm learned P03 P04 --report trial.html",
    ),
}


def main(argv: Sequence[str] | None = None) -> int:
    return dispatch("bolusd", ABOUT, COMMANDS, argv)
