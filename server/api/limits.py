"""Refuses a request body that is too large before it has been read."""

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_BODY_BYTES = 4 * 1024 * 1024


class BodyLimit:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        length = Headers(scope=scope).get("content-length", "")
        declared, received = int(length) if length.isdecimal() else 0, 0

        async def counted() -> Message:
            nonlocal received
            # A route that takes uploads raises the limit once it knows the caller.
            limit = scope.get("state", {}).get("max_body_bytes", MAX_BODY_BYTES)
            if declared <= limit:
                message = await receive()
                received += len(message.get("body", b""))
                if received <= limit:
                    return message
            raise HTTPException(413, f"the body is larger than the limit of {limit // 2**20} MiB")

        await self._app(scope, counted, send)
