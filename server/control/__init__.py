"""The relays: policy, commands and their confirmation. This supervises a BMS's own protection, never replaces it."""
