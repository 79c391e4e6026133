"""The fault bench: the daemon among failing devices, judged by the emulated pump."""
