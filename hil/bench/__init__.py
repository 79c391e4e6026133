"""A virtual patient, emulated devices and a folder, put together for a daemon to run on."""
