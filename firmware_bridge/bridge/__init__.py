"""The serial gateway, for boards that have no network and print their readings as lines."""
