"""The enrolled devices, their settings and their present state."""
