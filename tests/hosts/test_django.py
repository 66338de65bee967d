"""Django under WSGI and ASGI. Each runs one of the two kinds of view through an adapter."""

import pytest

from .driver import require_packages
from .web import GUNICORN, UVICORN, Route

COMMANDS = {
    "wsgi": f"{GUNICORN} --workers 2 --threads 4 django_app:wsgi",
    "asgi": f"{UVICORN} --workers 2 django_app:asgi",
}


@pytest.mark.parametrize("path", ["/def-view", "/async-view"])
@pytest.mark.parametrize("interface", COMMANDS)
def test_requests_take_turns_and_a_kill_is_reported(driver, serve, interface, path):
    require_packages("django")
    driver.check(Route(serve(COMMANDS[interface]), path))
