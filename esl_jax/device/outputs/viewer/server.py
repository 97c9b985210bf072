"""viser's server, closed to other web pages and to its sharing service."""

import contextlib
import io
import ipaddress
import logging
import socket
from collections.abc import Callable
from http import HTTPStatus
from importlib import resources
from typing import Any
from unittest import mock
from urllib.parse import parse_qsl, urlsplit

from esl_jax.errors import EslError, require
from esl_jax.formats.address import listen

TITLE = "esl-jax viewer"
Probe = Callable[[dict[str, str]], str]  # the query of cursor.js to the text beside the cursor


def start_server(address: str, probe: Probe) -> Any:
    """A running `viser.ViserServer`. `address` is "PORT" or "HOST:PORT"."""
    viser = require("viser", "view", "The viewer")
    websockets = require("websockets.asyncio.server", "view", "The viewer")
    with listen(address) as trial:  # viser would wait for ever on an address that it cannot bind
        host, port = trial.getsockname()[:2]
    own_name = socket.gethostname().lower()
    names = {
        "localhost",
        own_name,
        f"{own_name}.local",
        address.rpartition(":")[0].rpartition("/")[2].lower(),
    }
    serve, guarded = websockets.serve, list[bool]()
    quiet = logging.Logger("viewer", logging.CRITICAL)  # a refused request is no news to the user

    def guarded_serve(*arguments: Any, process_request: Any, **keywords: Any) -> Any:
        guarded.append(True)
        return serve(
            *arguments, process_request=_Gate(process_request, names, probe), logger=quiet, **keywords
        )

    # Any page can ask for a public link, whether or not it shows the button.
    never = {"request_share_url": lambda *_, **__: None, "disconnect_share_url": lambda *_, **__: None}
    # viser has no setting for origins, so the check goes into the call by which it starts to listen.
    with mock.patch.object(websockets, "serve", guarded_serve), contextlib.redirect_stdout(io.StringIO()):
        server = type("Server", (viser.ViserServer,), never)(host=host, port=port, label=TITLE, verbose=False)
    if not guarded:
        stop_server(server)
        raise EslError(f"viser {viser.__version__} cannot be closed to other web pages. Install viser 1.1.")
    return server


def stop_server(server: Any) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        server.stop()


class _Gate:
    """Sees every request first. It refuses foreign ones, answers the cursor's, and edits the page."""

    def __init__(self, viser_answer: Any, names: set[str], probe: Probe) -> None:
        self._viser_answer, self._names, self._probe = viser_answer, names - {""}, probe

    def __call__(self, connection: Any, request: Any) -> Any:
        hosts, origins = (request.headers.get_all(name) for name in ("Host", "Origin"))
        if len(hosts) != 1 or not self._is_ours(hosts[0]):
            return connection.respond(HTTPStatus.FORBIDDEN, "Open the viewer by this machine's IP address.\n")
        # Browsers always name the page that opens a WebSocket. Other programs name none.
        if any(origin.lower().partition("://")[2] != hosts[0].lower() for origin in origins):
            return connection.respond(HTTPStatus.FORBIDDEN, "Only the viewer's own page may connect.\n")
        path, _, query = request.path.partition("?")
        if path == "/cursor":
            return connection.respond(HTTPStatus.OK, self._probe(dict(parse_qsl(query))))
        if path not in ("/", "/index.html") or "Upgrade" in request.headers:
            return self._viser_answer(connection, request)
        request.headers.pop("Accept-Encoding", None)
        script = resources.files(__package__).joinpath("cursor.js").read_text(encoding="utf-8")
        page = self._viser_answer(connection, request).body.decode()
        page = page.replace("<title>Viser</title>", f"<title>{TITLE}</title><script>{script}</script>", 1)
        response = connection.respond(HTTPStatus.OK, page)
        del response.headers["Content-Type"]
        response.headers["Content-Type"] = "text/html; charset=utf-8"
        response.headers["Content-Security-Policy"] = "frame-ancestors 'none'"
        return response

    def _is_ours(self, host: str) -> bool:
        """A stranger can point a name of their own at this machine, and their page would then match it."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return name in self._names or bool(ipaddress.ip_address(name))
        except ValueError:
            return False
