"""Finds the packs on a joined broker that are not enrolled, and enrols them in one step."""
