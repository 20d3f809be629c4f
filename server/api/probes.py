"""Routes outside the API's prefix, for monitors."""

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from packwatch.server.api.context import Caller, services_of
from packwatch.server.monitoring import metrics
from packwatch.server.monitoring.readiness import Readiness, readiness

router = APIRouter(tags=["Monitoring"])


@router.get("/healthz")
async def get_health() -> dict[str, bool]:
    """The process lives."""
    return {"alive": True}


@router.get("/readyz", responses={503: {"model": Readiness}})
def get_readiness(request: Request, response: Response) -> Readiness:
    """The database, the broker, ingest and the worker all work."""
    services = services_of(request)
    result = readiness(services.engine, services.clock())
    response.status_code = 200 if result.ready else 503
    return result


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def get_metrics(call: Caller) -> Response:
    """For Prometheus, with a token of any role."""
    return Response(metrics.exposition(call), media_type=CONTENT_TYPE_PLAIN_0_0_4)
