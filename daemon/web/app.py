"""The routes of one rig's page."""

import secrets
from pathlib import Path
from typing import Any

from flask import Flask, g, redirect, render_template, request
from flask.typing import ResponseReturnValue

from bolusd.daemon.client import ask
from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.settings import Settings
from bolusd.daemon.web import actions, chart, wording
from bolusd.daemon.web.alarm_cards import alarm_cards
from bolusd.daemon.web.guarded import guarded_app
from bolusd.drivers.clock import Clock
from bolusd.safety.limits import OLDEST_MEAL_S

GOOD_NOTICE_S, BAD_NOTICE_S = 20.0, 600.0
# Longer than a turn of the loop that waits for a silent pump.
STUCK_AFTER_S = 100


def create_app(settings: Settings, users_path: Path, clock: Clock) -> Flask:
    app, site = guarded_app(settings.web, users_path, clock), _Site(settings, clock)
    app.jinja_env.filters.update(here=wording.in_page_words, outcome=wording.outcome, amounts=wording.amounts)
    app.get("/")(site.page)
    app.get("/live")(site.live)
    for command in actions.COMMANDS:
        app.post(f"/{command}", endpoint=command, defaults={"command": command})(site.act)
    return app


class _Site:
    def __init__(self, settings: Settings, clock: Clock) -> None:
        self._settings, self._clock = settings, clock

    def page(self) -> str:
        return render_template("page.html", once=secrets.token_hex(8), **self._state())

    def live(self) -> ResponseReturnValue:
        state = self._state()
        return render_template("live.html", **state), 200 if state["status"] else 503

    def act(self, command: str) -> ResponseReturnValue:
        actions.act(self._settings.socket, command, request.form, g.session, self._clock.monotonic_s())
        return redirect("/", 303)  # so that a reload asks for the page and not for the action

    def _state(self) -> dict[str, Any]:
        settings, notice = self._settings, g.session.notice
        if notice and self._clock.monotonic_s() - notice.time_s > (
            GOOD_NOTICE_S if notice.is_good else BAD_NOTICE_S
        ):
            notice = None
        state = {"notice": notice, "participant": settings.participant, "status": None}
        try:
            status, recent = ask(settings.socket, "status"), ask(settings.socket, "recent")
        except (BadInput, Failure) as error:
            return {**state, "fault": str(error)}
        return {
            **state,
            "participant": status["participant"],  # the daemon's, as the file may have changed since
            "status": status,
            "alarm_cards": alarm_cards(status),
            "decisions": recent["decisions"],
            "old_after_s": settings.limits.max_reading_age_min * 60,
            "stuck_after_s": STUCK_AFTER_S,
            "dosable_since_s": chart.seconds(status["time"]) - OLDEST_MEAL_S,
            "chart": chart.lay_out(recent, status, settings.zone),
        }
