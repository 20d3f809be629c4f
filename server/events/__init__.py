"""Recording the events in the life of a pack, and undoing what they make untrue."""
