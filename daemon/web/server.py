"""The page as a process."""

import logging
import signal
import sys
from ipaddress import ip_address

from flask import Flask
from waitress.server import create_server

from bolusd.daemon.errors import Failure
from bolusd.daemon.watchdog import notify
from bolusd.daemon.web.guarded import MAX_BODY_BYTES
from bolusd.daemon.web_settings import WebSettings

log = logging.getLogger(__name__)

# An action holds its thread while the radio works, and a pause must still find one free.
THREADS = 16


def serve(app: Flask, web: WebSettings) -> None:
    """Runs until SIGTERM or SIGINT."""
    address = ip_address(web.host)
    listen = f"[{address}]:{web.port}" if address.version == 6 else f"{address}:{web.port}"
    try:
        server = create_server(
            app,
            listen=listen,
            threads=THREADS,
            ident="bolusd",
            max_request_body_size=MAX_BODY_BYTES,
            max_request_header_size=32_768,
            channel_timeout=30,
        )
    except OSError as error:
        raise Failure(f"cannot listen on {listen}: {error.strerror}. Change web.host or web.port.") from None
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if not address.is_loopback:
        log.warning(
            "web.host is not loopback, and the page is plain HTTP: passwords cross the network unencrypted"
        )
    log.info("the page is at http://%s/", listen)
    notify("READY=1")
    server.run()
