"""The record of each device: its settings, status, events, shunt, bank and broker. Every feature reads it."""
