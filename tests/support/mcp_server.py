"""An MCP server on the official SDK, with awkward tools: `mcp_server.py stdio|http|sse [...]`."""

import base64
import json
import os
import socket
import sys

import anyio
import uvicorn
from mcp.server.mcpserver import Context, Image, MCPServer
from pydantic import BaseModel

PIXEL = base64.b64decode(
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mP8z8BQDwAEhQGAhKmMIQAAAABJRU5ErkJggg=="
)
server = MCPServer("test")


class Point(BaseModel):
    x: int
    y: int


@server.tool()
def add(a: int, b: int) -> int:
    """Add two numbers."""
    return a + b


@server.tool()
def mirror(point: Point) -> Point:
    return Point(x=point.y, y=point.x)


@server.tool()
def picture() -> Image:
    return Image(data=PIXEL, format="png")


@server.tool()
async def stall() -> str:
    await anyio.sleep_forever()


@server.tool()
def die() -> str:
    print("out of cheese", file=sys.stderr, flush=True)
    os._exit(7)


@server.tool()
def tell(context: Context) -> str:
    request = context.request_context.request
    said = {"headers": dict(request.headers)} if request else {}
    return json.dumps(said | {"argv": sys.argv})


if sys.argv[1] == "stdio":
    server.run()
else:
    app = server.sse_app() if sys.argv[1] == "sse" else server.streamable_http_app()

    async def guarded(scope, receive, send):
        if scope["type"] == "http" and b"authorization" not in dict(scope["headers"]):
            await send({"type": "http.response.start", "status": 401})
            return await send({"type": "http.response.body"})
        return await app(scope, receive, send)

    listener = socket.create_server(("127.0.0.1", int(sys.argv[2])))
    print(listener.getsockname()[1], flush=True)
    uvicorn.Server(uvicorn.Config(guarded, log_level="critical")).run([listener])
