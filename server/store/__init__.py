"""The database: connections, migrations and the tables that several features share."""
