"""One page for every rig on a broker. It reads their status, and can command nothing."""
