"""The supervisor's page: a process of its own, which talks to the control socket."""
