"""Fits that the worker makes from a pack's own history, and their upkeep."""
