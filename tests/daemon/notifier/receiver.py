"""A notification service on loopback, which Apprise reaches as json://."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SECRET = "s3cret-token"


class Receiver:
    def __init__(self):
        self.messages, self.port, self.http_status = [], 0, 200
        self.may_answer = threading.Event()
        self.may_answer.set()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.may_answer.set()
        self.stop()

    @property
    def url(self):
        return f"json://user:{SECRET}@127.0.0.1:{self.port}/{SECRET}"

    def titles(self):
        return [message["title"] for message in self.messages]

    def start(self):
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                receiver.may_answer.wait()
                if receiver.http_status == 200:
                    receiver.messages.append(message)
                self.send_response(receiver.http_status)
                self.end_headers()
                self.wfile.write(b"{}")

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        self.port = self._server.server_port
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        self._server.shutdown()
        self._server.server_close()
