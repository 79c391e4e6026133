"""The doctor's check that an alarm would reach someone. It sends nothing."""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from bolusd.daemon.client import ask
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.notifier.receivers import FILE, read_receivers
from bolusd.daemon.settings import Settings
from bolusd.daemon.setup.finding import Finding, failed, ok, warning
from bolusd.daemon.setup.installed import HIDDEN_FROM_SERVICE, is_installed

CHECK = "notify"
TEST = "`bolusd notify --test` sends a message."


def check_notifier(settings: Settings, config: Path) -> Iterator[Finding]:
    if settings.notify is None:
        yield ok(CHECK, "There is no [notify] table, so this rig sends its alarms to nobody.")
        return
    path = settings.notify.urls_file
    try:
        receivers = read_receivers(path)
    except (BadInput, Failure) as error:
        mend = "Put one Apprise URL on each line of that file, which the daemon's group must be able to read."
        yield failed(CHECK, str(error), mend if isinstance(error, BadInput) else "Install that extra.")
        return
    yield ok(CHECK, f"Alarms go to {', '.join(receiver.name for receiver in receivers)}. {TEST}")
    if path.stat().st_mode & (stat.S_IROTH | stat.S_IWOTH):
        yield warning(
            CHECK, f"Anyone can open {FILE}, whose URLs are secrets.", f"Run `sudo chmod 640 {path}`."
        )
    if is_installed(config) and any(map(Path(os.path.realpath(path)).is_relative_to, HIDDEN_FROM_SERVICE)):
        yield failed(CHECK, f"The service cannot see {FILE}.", f"Move it to {config.parent}.")
    if settings.participant is None:
        yield warning(CHECK, "Messages will name this rig and no participant.", "Set `participant`.")
    with suppress(BadInput, Failure):  # a daemon that is not running has a check of its own
        notifier = ask(settings.socket, "status").get("notifier")
        if notifier and notifier["state"] == "failing":
            yield failed(CHECK, notifier["message"], f"Check the URL and the network; {TEST}")
        elif notifier and notifier["state"] == "silent":
            yield failed(CHECK, notifier["message"], "Run `sudo systemctl enable --now bolusd-notify`.")
