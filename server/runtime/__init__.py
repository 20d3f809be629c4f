"""What keeps the server running: its data folder, the embedded services and the supervisor."""
