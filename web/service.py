"""The web role."""

import logging
import threading

import uvicorn
from sqlalchemy import Engine
from sqlalchemy.orm import Session

from packwatch.server.access import users
from packwatch.server.api.context import Services
from packwatch.server.clock import system_clock
from packwatch.server.runtime.endpoints import Endpoints
from packwatch.server.runtime.tls import web_url
from packwatch.server.settings import Settings
from packwatch.server.store.database import open_engine
from packwatch.web.app import create_app

FINISH_REQUESTS_S = 5

log = logging.getLogger(__name__)


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, stop: threading.Event) -> None:
        super().__init__(config)
        self._stop = stop

    async def on_tick(self, counter: int) -> bool:
        return await super().on_tick(counter) or self._stop.is_set()


def run(settings: Settings, endpoints: Endpoints, stop: threading.Event) -> None:
    engine = open_engine(endpoints.database_url)
    config = uvicorn.Config(
        create_app(Services(settings, engine, endpoints.broker, system_clock)),
        host=settings.host,
        port=settings.http_port,
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
        forwarded_allow_ips=settings.trusted_proxies,
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_graceful_shutdown=FINISH_REQUESTS_S,
    )
    try:
        _offer_setup(settings, engine)
        _Server(config, stop).run()
    finally:
        engine.dispose()


def _offer_setup(settings: Settings, engine: Engine) -> None:
    with Session(engine) as session, session.begin():
        code = users.setup_code(session)
    if code:
        log.warning("there is no admin yet; create the first at %s/login?setup=%s", web_url(settings), code)
