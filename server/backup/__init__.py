"""Backups: one file that restores onto either kind of database."""
