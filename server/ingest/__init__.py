"""From MQTT messages to stored readings."""
