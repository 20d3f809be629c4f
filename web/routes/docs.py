"""The REST API's reference, from our own copy of Swagger UI."""

from fastapi import APIRouter, Response

from packwatch.web.context import Context

router = APIRouter()


@router.get("/docs")
def api_reference(context: Context) -> Response:
    return context.page("docs.html")
