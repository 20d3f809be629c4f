"""From stored readings to estimates."""
