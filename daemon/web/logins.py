"""Who is logged in. Sessions live in this process alone, so a logout or a restart really ends them."""

import logging
import math
import secrets
import threading
from dataclasses import dataclass, field
from pathlib import Path

from werkzeug.exceptions import TooManyRequests

from bolusd.daemon.web.users import NOBODY, User, is_password, plain_name, read_users
from bolusd.drivers.clock import Clock

log = logging.getLogger(__name__)

SESSION_S = 12 * 3600.0
FAILURES_PER_NAME, FAILURES_PER_ADDRESS = 3, 20
# Short, as whoever guesses also keeps the real user waiting.
LONGEST_WAIT_S = 60
FORGET_FAILURES_S = 15 * 60.0


@dataclass(slots=True)
class Notice:
    """What came of a form."""

    time_s: float
    text: str = "Waiting for the daemon's answer. Do not send it again."
    is_good: bool = False
    is_bad_input: bool = False  # so the page keeps what was typed
    came_twice: bool = False


@dataclass(slots=True)
class Session:
    user: str
    entry: User  # as it was at the login
    ends_s: float
    token: str = field(default_factory=secrets.token_urlsafe)
    csrf: str = field(default_factory=secrets.token_urlsafe)
    sent_forms: dict[str, Notice] = field(default_factory=dict)
    notice: Notice | None = None

    @property
    def may_act(self) -> bool:
        return self.entry.may_act


class Logins:
    def __init__(self, users_path: Path, clock: Clock) -> None:
        self._users_path, self._clock = users_path, clock
        self._sessions: dict[str, Session] = {}
        # How many, and when the last was, by address and name; the name None stands for all names.
        self._failures: dict[tuple[str, str | None], tuple[int, float]] = {}
        # One hash at a time and one login waiting: the other threads and cores stay with the page.
        self._admitted, self._checking = threading.Semaphore(2), threading.Lock()

    def log_in(self, name: str, password: str, address: str) -> Session | None:
        """None for a wrong name or password. Raises TooManyRequests, and never sleeps, to slow guessing."""
        if not self._admitted.acquire(blocking=False):
            raise _come_back_in(1)
        try:
            with self._checking:
                return self._check(plain_name(name)[:100], password, address)
        finally:
            self._admitted.release()

    def find(self, token: str) -> Session | None:
        """A new password, a change of rights or the user's removal ends a session too."""
        session = self._sessions.get(token)
        if session is None or self._clock.monotonic_s() >= session.ends_s:
            return None
        return session if read_users(self._users_path).get(session.user) == session.entry else None

    def log_out(self, token: str) -> None:
        self._sessions.pop(token, None)

    def _check(self, name: str, password: str, address: str) -> Session | None:
        now_s = self._clock.monotonic_s()
        self._forget_old(now_s)
        allowed = {(address, name): FAILURES_PER_NAME, (address, None): FAILURES_PER_ADDRESS}
        failures = {key: self._failures.get(key, (0, now_s)) for key in allowed}
        for key, (count, last_s) in failures.items():
            wait_s = min(2 * 2 ** (count - allowed[key]), LONGEST_WAIT_S) - round(now_s - last_s, 3)
            if count >= allowed[key] and wait_s > 0:
                raise _come_back_in(math.ceil(wait_s))
        entry = read_users(self._users_path).get(name, NOBODY)
        if not is_password(password, entry.password_hash):
            # Without the name, which may be a password typed into the wrong field.
            log.warning("failed login from %s", address)
            now_s = self._clock.monotonic_s()
            self._failures.update({key: (count + 1, now_s) for key, (count, _) in failures.items()})
            return None
        log.info("%s logged in from %s", name, address)
        self._failures.pop((address, name), None)
        session = Session(name, entry, now_s + SESSION_S)
        self._sessions[session.token] = session
        return session

    def _forget_old(self, now_s: float) -> None:
        self._failures = {key: f for key, f in self._failures.items() if now_s - f[1] < FORGET_FAILURES_S}
        for session in list(self._sessions.values()):
            if now_s >= session.ends_s:
                self.log_out(session.token)


def _come_back_in(wait_s: int) -> TooManyRequests:
    return TooManyRequests(f"Too many tries. Wait {wait_s} s, then try again.", retry_after=wait_s)
