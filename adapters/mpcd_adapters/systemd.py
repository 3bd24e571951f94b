"""Telling systemd how the service is, as in sd_notify(3)."""

import logging
import os
import socket

log = logging.getLogger(__name__)


def notify(**facts: object) -> None:
    """Does nothing unless systemd has asked to be told."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    lines = (f"{key}={' '.join(str(value).splitlines())}" for key, value in facts.items())
    abstract = address.startswith("@")
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto("\n".join(lines).encode(), f"\0{address[1:]}" if abstract else address)
    except OSError as error:
        log.warning("cannot notify systemd: %s", error.strerror)


def watchdog_s() -> float | None:
    """How long systemd waits for a sign of life from this process, if it does."""
    if os.environ.get("WATCHDOG_PID", str(os.getpid())) != str(os.getpid()):
        return None
    return int(os.environ.get("WATCHDOG_USEC", 0)) / 1e6 or None
