from contextlib import closing
from threading import Event, Thread

from bolusd.hil.devices.cable import PtyEnd


def null_modem(stack, one_path, other_path):
    """Two pseudo-terminals joined back to back."""
    ends, done = [PtyEnd(one_path), PtyEnd(other_path)], Event()

    def carry(source, target):
        while not done.is_set():
            if data := source.receive(0.05):
                target.write(data)

    for end in ends:
        stack.enter_context(closing(end)).open()
    for pair in (ends, ends[::-1]):
        thread = Thread(target=carry, args=pair)
        thread.start()
        stack.callback(thread.join)
    stack.callback(done.set)
