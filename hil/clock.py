"""A clock that moves only when the bench says so."""


class VirtualClock:
    def __init__(self, start_s: float) -> None:
        self._start_s = start_s
        self._elapsed_s = 0.0

    def now_s(self) -> float:
        return self._start_s + self._elapsed_s

    def monotonic_s(self) -> float:
        return self._elapsed_s

    def advance(self, seconds: float) -> None:
        self._elapsed_s += seconds
