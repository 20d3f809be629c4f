"""Telling people about alarms, through a queue in the database."""
