"""The daemon as a process: its queue, socket, schedule and child processes."""
