"""Alarms: rules, their evaluation in reading time, and their history."""
