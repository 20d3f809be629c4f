"""Publishes the estimates and the alarm state for Home Assistant, by its MQTT discovery."""
