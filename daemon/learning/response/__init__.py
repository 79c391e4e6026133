"""Training for the method `response`. See docs/method.md."""

from bolusd.daemon.learning.response.evidence import fit

__all__ = ["fit"]
