"""The default method: one Gaussian process over the whole CGM trace. See docs/method.md."""

from bolusd.daemon.dosing.response.method import Response, load

__all__ = ["Response", "load"]
