"""Adding, changing and removing devices, with their logins on the broker and all else that follows from it."""
