"""Whether the server works, and how hard."""
