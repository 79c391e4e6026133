"""The real controller, gate and journal on a clock that the caller moves."""
