"""The pages: thin routes over the same service functions as the REST API."""
