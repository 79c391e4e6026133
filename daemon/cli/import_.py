"""`bolusd import`: vendors' exports become one history."""

import argparse
import json
from pathlib import Path

from bolusd.daemon.cli.import_flags import add_import_arguments, import_options
from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.history_file import write_history
from bolusd.daemon.history.importing import import_files
from bolusd.daemon.history.summary import in_words, summarise


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", metavar="FILE", type=Path, nargs="+", help="exports, histories, workbooks, folders, ZIPs"
    )
    parser.add_argument(
        "--out",
        metavar="HISTORY",
        type=Path,
        required=True,
        help="the history to write; to add to one that exists, name it as a FILE too",
    )
    parser.add_argument("--json", action="store_true", help="print what was understood as JSON")
    add_import_arguments(parser)


def run(args: argparse.Namespace) -> None:
    imported = import_files(args.files, import_options(args))
    if args.out.exists() and any(args.out.samefile(path) for path in imported.originals):
        raise BadInput(f"--out {args.out} is one of the files being imported. Choose another name.")
    history = imported.history
    if not (history.readings or history.boluses or history.meals or history.basal):
        found = ", ".join(f"{count} {what}" for what, count in imported.left_out.items()) or "no events"
        raise BadInput(f"no glucose, insulin or meals in {', '.join(map(str, args.files))}; found {found}.")
    summary = summarise(imported)
    write_history(history, args.out)
    print(json.dumps(summary) if args.json else f"{in_words(summary)}\nWrote {args.out}")
