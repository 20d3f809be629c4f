"""The service, one package per feature."""
