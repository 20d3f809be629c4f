"""State of charge and health as pure numerics: no database, broker or clock."""
