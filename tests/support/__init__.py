"""Real services and small tools for the tests."""
