"""The devices as callers see them, one by one, by site and as a whole."""
