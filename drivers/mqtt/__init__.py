"""A CGM, a pump and remote meals over MQTT 5. docs/mqtt.md has the protocol."""
