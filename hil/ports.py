"""Ports on this machine for the servers that a bench starts."""

import secrets
import socket

from bolusd.daemon.errors import Failure

HOST = "127.0.0.1"
# Below the ports that Linux hands to clients, one of which could take ours before its server starts.
PORTS = range(20_000, 32_000)


def free_ports(count: int) -> list[int]:
    ports = []
    for port in secrets.SystemRandom().sample(PORTS, 100 * count):
        with socket.socket() as holder:
            try:
                holder.bind((HOST, port))
            except OSError:
                continue
        ports.append(port)
        if len(ports) == count:
            return ports
    raise Failure(f"there are not enough free ports on {HOST}")
