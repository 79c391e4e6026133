"""An app with a login, and the checks that every request passes first. A rig's page and the ward build on it."""

import logging
import secrets
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from flask import Flask, Response, abort, g, redirect, render_template, request
from flask.typing import ResponseReturnValue
from jinja2 import StrictUndefined
from werkzeug.exceptions import HTTPException, ServiceUnavailable

from bolusd.daemon.errors import BadInput
from bolusd.daemon.units import glucose_number
from bolusd.daemon.web import chart
from bolusd.daemon.web.logins import Logins
from bolusd.daemon.web_settings import WebSettings
from bolusd.drivers.clock import Clock

log = logging.getLogger(__name__)

MAX_BODY_BYTES = 16_384
# Every other route needs a login, including any added later.
PUBLIC = ("login_form", "log_in", "static")
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Frame-Options": "DENY",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def guarded_app(web: WebSettings, users_path: Path, clock: Clock) -> Flask:
    """The caller adds the endpoint `page` at "/". Its routes find the login in `g.session`."""
    app, door = Flask(__name__), _Door(web, Logins(users_path, clock))
    app.config["MAX_CONTENT_LENGTH"] = MAX_BODY_BYTES
    app.jinja_options = {"undefined": StrictUndefined, "trim_blocks": True, "lstrip_blocks": True}
    app.jinja_env.filters.update(glucose=glucose_number, level=chart.level, seconds=chart.seconds)
    app.context_processor(_login_for_templates)
    app.before_request(door.guard)
    app.after_request(_with_headers)
    app.register_error_handler(HTTPException, _refusal)
    app.register_error_handler(BadInput, _users_unreadable)
    app.get("/login")(door.login_form)
    app.post("/login")(door.log_in)
    app.post("/logout")(door.log_out)
    return app


class _Door:
    def __init__(self, web: WebSettings, logins: Logins) -> None:
        self._web, self._logins = web, logins

    def guard(self) -> ResponseReturnValue | None:
        if not self._web.answers_to(_host()[0]):
            abort(400, "This server does not answer to that name. Use its address, or set web.allowed_hosts.")
        acts = request.method not in ("GET", "HEAD")
        if acts and _is_cross_site():
            abort(403, "That request came from another site, so nothing was done.")
        if request.endpoint in PUBLIC:
            return None
        g.session = self._logins.find(request.cookies.get(_cookie_name(), ""))
        if g.session is None:
            if request.endpoint == "page":
                return redirect("/login", 303)
            abort(401, "You are not logged in, so nothing was done.")
        if acts and not secrets.compare_digest(
            request.form.get("csrf", "").encode(), g.session.csrf.encode()
        ):
            abort(403, "That form is from another login, so nothing was done.")
        if acts and not g.session.may_act and request.endpoint != "log_out":
            abort(403, "This login can only look, so nothing was done.")
        return None

    def login_form(self) -> str:
        return render_template("login.html", message="")

    def log_in(self) -> ResponseReturnValue:
        session = self._logins.log_in(
            request.form["user"], request.form["password"], request.remote_addr or ""
        )
        if session is None:
            abort(401, "Wrong name or password.")
        self._logins.log_out(request.cookies.get(_cookie_name(), ""))
        response = redirect("/", 303)
        # Behind a TLS proxy, only the browser's own word shows that the page is on https.
        secure = (request.origin or "").startswith("https:")
        response.set_cookie(_cookie_name(), session.token, secure=secure, httponly=True, samesite="Strict")
        return response

    def log_out(self) -> ResponseReturnValue:
        self._logins.log_out(g.session.token)
        response = redirect("/login", 303)
        response.delete_cookie(_cookie_name())
        return response


def _login_for_templates() -> dict[str, Any]:
    session = g.get("session")
    return {"user": session.user, "csrf": session.csrf, "may_act": session.may_act} if session else {}


def _host() -> tuple[str, int | None]:
    try:
        parts = urlsplit(f"//{request.host}")
        return parts.hostname or "", parts.port
    except ValueError:
        return "", None


def _cookie_name() -> str:
    """Browsers share cookies between ports, and two tunnels to two devices differ in nothing else."""
    return f"bolusd-{_host()[1] or 0}"


def _is_cross_site() -> bool:
    if site := request.headers.get("Sec-Fetch-Site"):
        return site != "same-origin"
    return request.origin not in (None, f"http://{request.host}", f"https://{request.host}")


def _with_headers(response: Response) -> Response:
    response.headers.update(HEADERS)
    return response


def _refusal(error: HTTPException) -> ResponseReturnValue:
    template = "login.html" if error.code in (401, 429) else "refusal.html"
    return render_template(template, message=error.description), error.code or 500, error.get_headers()


def _users_unreadable(error: BadInput) -> ResponseReturnValue:
    log.error("%s", error)
    return _refusal(ServiceUnavailable("The users file cannot be read. The server's log says why."))
