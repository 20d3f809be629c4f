"""The dashboard: routes, templates and static files."""
