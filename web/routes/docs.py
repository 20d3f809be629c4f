"""The REST API's reference, from our own copy of Swagger UI."""

from fastapi import APIRouter, Response

from packwatch.web.visit import Visit

router = APIRouter()


@router.get("/docs")
def api_reference(visit: Visit) -> Response:
    return visit.page("docs.html")
