"""One connection to the broker, kept up by one thread.

Nothing is ever replayed. Every connection has a new paho client and a clean session, and everything is
published at QoS 0, which neither paho nor the broker queues for later.
"""

import logging
import select
import socket
import ssl
import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTv5, topic_matches_sub
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from bolusd.drivers.device import DeviceError
from bolusd.drivers.mqtt.fields import MAX_PAYLOAD_BYTES
from bolusd.drivers.mqtt.settings import BrokerSettings

KEEPALIVE_S = 15
CONNECT_TIMEOUT_S = 5.0
POLL_S = 0.5
MAX_PASSWORD_BYTES = 1024
STRICT_CHECKS = range(78, 95)  # OpenSSL's codes for a certificate that lacks an extension, or has a wrong one

log = logging.getLogger(__name__)


class Link:
    """Subscribe, set `will` and add to `on_ready`, then `start`. Handlers run on the link's thread."""

    def __init__(self, settings: BrokerSettings, role: str = "daemon", retry_s: float = 2.0) -> None:
        """Raises ValueError, starting with the key's name, for a file that cannot be used."""
        self.settings = settings
        self.will: tuple[str, bytes] | None = None  # retained; also sent on `close`
        self.on_ready: list[Callable[[], object]] = []  # after each connection
        self._client_id = f"bolusd-{settings.rig}-{role}"
        self._retry_s = retry_s
        self._password = _read_password(settings.password_file) if settings.password_file else None
        self._tls = _tls_context(settings) if settings.ca_file else None
        self._handlers: dict[str, tuple[Callable[[MQTTMessage], object], bool]] = {}
        self._thread = threading.Thread(target=self._run, name=f"mqtt-{role}", daemon=True)
        self._closing = threading.Event()
        self._work: deque[Callable[[], object]] = deque()  # what paho reported, to be done unlocked
        self._changed = threading.Condition()  # guards paho and the fields below
        self._client: Client | None = None  # only while connected and subscribed
        self._is_ready = False  # `on_ready` has run too
        self._syncs: set[int | None] = set()
        self._fault = "not connected yet"

    def subscribe(self, topic: str, handler: Callable[[bytes], object], take_retained: bool = False) -> None:
        self._handlers[topic] = (lambda message: handler(bytes(message.payload)), take_retained)

    def watch(self, pattern: str, handler: Callable[[str, bytes, bool], object]) -> None:
        """For a topic with wildcards. The handler gets the topic, the payload and whether it is a stored copy."""
        self._handlers[pattern] = (lambda m: handler(m.topic, bytes(m.payload), bool(m.retain)), True)

    @property
    def fault(self) -> str | None:
        """Why there is no connection, if there is none."""
        return self._describe(cause) if (cause := self._fault) else None

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        with self._changed:
            if self._client:
                self._client.disconnect(ReasonCode(PacketTypes.DISCONNECT, "Disconnect with will message"))
        if self._thread.is_alive():
            self._thread.join(CONNECT_TIMEOUT_S)

    def publish(self, topic: str, payload: bytes, retain: bool = False, expiry_s: int | None = None) -> bool:
        """Never waits. False proves that the message was not sent and never will be; True proves nothing."""
        properties = (
            None if expiry_s is None else _properties(PacketTypes.PUBLISH, MessageExpiryInterval=expiry_s)
        )
        with self._changed:
            # Nothing may wait behind a jammed socket: it would grow old there, and use memory.
            if self._client is None or self._client.socket() is None or self._client.want_write():
                return False
            self._client.publish(topic, payload, qos=0, retain=retain, properties=properties)
            return True

    def sync(self, timeout_s: float) -> None:
        """Wait until the broker has all that we sent, and we have handled all that it sent before.

        Raises DeviceError, with the cause, if that takes longer than `timeout_s`.
        """
        asked: Client | None = None
        message_id: int | None = None

        def answered() -> bool:
            nonlocal asked, message_id
            if self._client is None or not self._is_ready:
                return False
            if self._client is not asked:
                asked = self._client
                # The one request that every broker answers, that needs no right and that changes nothing.
                message_id = asked.unsubscribe(self.settings.topic("sync"))[1]
                self._syncs.add(message_id)
            return message_id not in self._syncs

        with self._changed:
            if not self._changed.wait_for(answered, timeout_s):
                raise DeviceError(self._describe("no answer" if self._client else self._fault))

    def _describe(self, state: str) -> str:
        return f"MQTT broker {self.settings.host}:{self.settings.port}: {state}"

    def _run(self) -> None:
        while not self._closing.is_set():
            client = self._new_client()
            try:
                self._connect(client)
                self._serve(client)
            except Exception as error:  # whatever it was, the thread must live to connect again
                self._drop(client, _cause(error))
            else:
                self._drop(client, "closed")
            self._closing.wait(self._retry_s)

    def _new_client(self) -> Client:
        client = Client(
            CallbackAPIVersion.VERSION2, self._client_id, protocol=MQTTv5, reconnect_on_failure=False
        )
        client.connect_timeout = CONNECT_TIMEOUT_S
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_unsubscribe = lambda _c, _u, mid, _r, _p: self._work.append(partial(self._synced, mid))
        client.on_message = lambda _c, _u, message: self._work.append(partial(self._deliver, message))
        return client

    def _connect(self, client: Client) -> None:
        if self.settings.username:
            client.username_pw_set(self.settings.username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        if self.will:
            client.will_set(*self.will, qos=1, retain=True)
        # The broker then drops a larger message, so it never takes our memory.
        properties = _properties(PacketTypes.CONNECT, MaximumPacketSize=MAX_PAYLOAD_BYTES + 1024)
        client.connect(
            self.settings.host, self.settings.port, KEEPALIVE_S, clean_start=True, properties=properties
        )

    def _serve(self, client: Client) -> None:
        stream: Any = client.socket()
        if stream is not None:
            stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while not self._closing.is_set():
            with self._changed:
                if client.socket() is None:
                    raise DeviceError("the connection was lost")
                poller = select.poll()
                poller.register(stream, select.POLLIN | (select.POLLOUT if client.want_write() else 0))
                decrypted = self._tls is not None and stream.pending()
            poller.poll(0 if decrypted else POLL_S * 1000)
            with self._changed:
                client.loop_read()
                client.loop_write()
                client.loop_misc()
            while self._work:
                try:
                    self._work.popleft()()
                except Exception:
                    log.exception("An MQTT handler failed")

    def _drop(self, client: Client, cause: str) -> None:
        with self._changed:
            is_news = cause != self._fault and not self._closing.is_set()
            self._client, self._is_ready, self._fault = None, False, cause
            self._syncs.clear()
            self._work.clear()
            if (stream := client.socket()) is not None:
                stream.close()
        if is_news:
            log.warning("%s", self._describe(cause))

    def _on_connect(self, client: Client, _user: object, _flags: object, code: ReasonCode, _: object) -> None:
        if code.is_failure:
            raise DeviceError(f"it refused the login ({code}); check the user name and the credential")
        # Stored copies are withheld, and a live message keeps its retain flag so that it can be refused.
        live = SubscribeOptions(
            qos=1, retainAsPublished=True, retainHandling=SubscribeOptions.RETAIN_DO_NOT_SEND
        )
        topics = [
            (t, SubscribeOptions(qos=1) if stored else live) for t, (_, stored) in self._handlers.items()
        ]
        if topics:
            client.subscribe(topics)
        else:
            self._on_subscribe(client, None, 0, [], None)

    def _on_subscribe(
        self, client: Client, _user: object, _mid: int, codes: list[ReasonCode], _: object
    ) -> None:
        for topic, code in zip(self._handlers, codes, strict=True):
            if code.is_failure:
                raise DeviceError(f"it refused the subscription to {topic} ({code}); check its access list")
        self._client, self._fault = client, ""
        self._work.extend((*self.on_ready, self._became_ready))

    def _became_ready(self) -> None:
        log.info("%s", self._describe("connected"))
        with self._changed:
            self._is_ready = True
            self._changed.notify_all()

    def _synced(self, message_id: int) -> None:
        with self._changed:
            self._syncs.discard(message_id)
            self._changed.notify_all()

    def _deliver(self, message: MQTTMessage) -> None:
        handler, take_retained = next(
            entry for pattern, entry in self._handlers.items() if topic_matches_sub(pattern, message.topic)
        )
        if message.retain and not take_retained:
            log.warning("Ignored a retained message on %s", message.topic)
        elif message.payload:  # an empty one only clears a retained message
            handler(message)


def _properties(packet_type: int, **values: int) -> Properties:
    properties = Properties(packet_type)  # type: ignore[no-untyped-call]
    for name, value in values.items():
        setattr(properties, name, value)
    return properties


def _cause(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError) and error.verify_code in STRICT_CHECKS:
        return (
            f"its certificate fails the strict checks of Python 3.13 and later ({error.verify_message});"
            " make a new authority and certificate as docs/mqtt.md describes"
        )
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); check ca_file, host and the clock"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason}); check the port and the certificates"
    return (error.strerror if isinstance(error, OSError) else None) or str(error) or type(error).__name__


def _read_password(path: Path) -> str:
    # The path is not repeated either, in case someone typed the password in its place.
    try:
        with path.open("rb") as file:
            data = file.read(MAX_PASSWORD_BYTES + 1)
        lines = data.decode("utf-8-sig").strip("\r\n").splitlines()
    except OSError as error:
        raise ValueError(f"password_file cannot be read: {error.strerror}") from None
    except UnicodeError:
        lines = []
    if len(lines) != 1 or len(data) > MAX_PASSWORD_BYTES or "\0" in lines[0]:
        raise ValueError("password_file must hold the password alone, on one line of UTF-8")
    return lines[0]


def _tls_context(settings: BrokerSettings) -> ssl.SSLContext:
    """Checks the broker's certificate and host name, against `ca_file` alone."""
    key = "ca_file"
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file:
            key = "cert_file or key_file"
            # With no password given, OpenSSL would wait for one at the terminal.
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except ssl.SSLError:
        raise ValueError(
            f"{key} is not usable: it must be PEM, and a key must be unencrypted and match"
        ) from None
    except OSError as error:
        raise ValueError(f"{key} cannot be read: {error.strerror}") from None
    return context
