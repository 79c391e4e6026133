"""The ward's routes, behind the same login as a rig's page."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from flask import Blueprint, Flask, g, render_template, request
from flask.typing import ResponseReturnValue

from bolusd.daemon.ward.cards import height
from bolusd.daemon.ward.ward import WARD, Ward
from bolusd.daemon.web.chart import HIGH_MG_DL, LOW_MG_DL
from bolusd.daemon.web.guarded import guarded_app
from bolusd.daemon.web_settings import WebSettings
from bolusd.drivers.clock import Clock

BAND = (round(height(HIGH_MG_DL)), round(height(LOW_MG_DL)))


def create_app(
    ward: Ward, notifier_fault: Callable[[], str | None], web: WebSettings, users_path: Path, clock: Clock
) -> Flask:
    def show(template: str) -> str:
        fixed = {"band": BAND, "ward_name": WARD}
        return render_template(template, overview=ward.overview(), notifier_fault=notifier_fault(), **fixed)

    def acknowledge() -> ResponseReturnValue:
        ward.acknowledge(request.form["rig"], g.session.user)
        # The browser then stays on the page, which keeps its leave to make a sound.
        return "", 204

    app = guarded_app(web, users_path, clock)
    app.register_blueprint(Blueprint("ward", __name__, "static", "/ward", "templates"))
    app.get("/", endpoint="page")(partial(show, "ward.html"))
    app.get("/live", endpoint="live")(partial(show, "cards.html"))
    app.post("/acknowledge")(acknowledge)
    return app
