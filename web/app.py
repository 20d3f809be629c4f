"""The whole web application: the REST API, and the pages on top of it."""

from fastapi import FastAPI

from packwatch.server.api.app import create_api
from packwatch.server.api.context import Services


def create_app(services: Services) -> FastAPI:
    return create_api(services)
