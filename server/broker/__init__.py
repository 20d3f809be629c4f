"""Connections to the MQTT broker, and the logins of devices on it."""
