"""Stored readings and estimates, read back."""
