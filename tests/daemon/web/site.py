"""The page's app on a real control socket, with the real controller and emulated devices behind it."""

import html
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import ClassVar

from jinja2 import BytecodeCache

from bolusd.daemon.loop.controller.requests import carry_out
from bolusd.daemon.loop.controller.views import View
from bolusd.daemon.loop.process.socket_server import serve
from bolusd.daemon.web.app import create_app
from bolusd.daemon.web.users import User, hash_password, write_users
from tests.daemon.loop.rig import Rig

PASSWORD = "correct horse battery"


@cache
def hashed_password():
    return hash_password(PASSWORD)


class CompiledOnce(BytecodeCache):
    """Compiling the templates for each app would take longer than most tests."""

    code: ClassVar = {}

    def load_bytecode(self, bucket):
        bucket.code = self.code.get((bucket.key, bucket.checksum))

    def dump_bytecode(self, bucket):
        self.code[bucket.key, bucket.checksum] = bucket.code


class Site:
    def __init__(self, folder, loop, options):
        self._loop, self.asked, self.daemon = loop, [], ExitStack()
        self.rig = self.on_loop(Rig, folder, **options)
        self.users = folder / "web-users.json"
        full, look_only = User(hashed_password()), User(hashed_password(), may_act=False)
        write_users(self.users, {"anna": full, "ben": full, "vera": look_only}, self.rig.config)
        self.start_daemon()
        self.restart_web()

    def start_daemon(self):
        self.daemon.enter_context(serve(self.rig.settings.socket, lambda r: self.on_loop(self._answer, r)))

    def restart_web(self):
        self.app = create_app(self.rig.settings, self.users, self.rig.clock)
        self.app.testing, self.app.jinja_env.bytecode_cache = True, CompiledOnce()
        self.client = self.app.test_client()

    def on_loop(self, function, *arguments, **options):
        """The journal belongs to one thread."""
        return self._loop.submit(function, *arguments, **options).result()

    def wait(self, minutes, **options):
        self.on_loop(self.rig.wait, minutes, **options)

    def log_in(self, user="anna", password=PASSWORD, **options):
        return self.client.post("/login", data={"user": user, "password": password}, **options)

    def page(self):
        return self.client.get("/").text

    def text(self):
        return " ".join(html.unescape(re.sub("<[^>]*>", " ", self.page())).split())

    def form(self, command):
        """The hidden fields of the first such form on a freshly loaded page."""
        form = re.search(f'action="/{command}".*?</form>', self.page(), re.S)[0]
        return _hidden_fields(form)

    def press(self, label, **typed):
        """Sends the first form whose button begins with these words."""
        for command, form in re.findall(r'action="/(\w+)"(.*?)</form>', self.page(), re.S):
            if re.search(f"<button[^>]*>{label}", form):
                return self.post(command, _hidden_fields(form), **typed)
        raise AssertionError(f"there is no button {label!r}")

    def post(self, command, form=None, **typed):
        reply = self.client.post(f"/{command}", data={**(form or self.form(command)), **typed})
        assert reply.status_code == 303
        return self.text()

    def _answer(self, request):
        self.asked.append(request.command)
        if request.command == "status":
            return View.of(self.rig.controller).status(self.rig.host.now_s())
        if request.command == "recent":
            return View.of(self.rig.controller).recent()
        answer = carry_out(request, self.rig.controller)
        self.rig.controller.update_alarms()
        return answer


def _hidden_fields(form):
    return {
        name: html.unescape(value) for name, value in re.findall(r'"hidden" name="(\w+)" value="(.*?)"', form)
    }


@contextmanager
def open_site(folder, **options):
    with ThreadPoolExecutor(1) as loop:
        site = Site(folder, loop, options)
        with site.daemon:
            yield site
        site.on_loop(site.rig.journal.close)
