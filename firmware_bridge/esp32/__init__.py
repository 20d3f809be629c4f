"""The reference ESP32 node: `bms/` runs on the board, and `export` writes it out with a user's settings."""
