import pytest

from tests.support.nodes import catch_all

UNLIMITED = {"limits": {"token": "off", "tenant": "off"}}


@pytest.fixture(params=[1, 2], ids=["one process", "two workers"])
def start_any_node(request, start_node, echo):
    """Starts a node in front of `echo`: once as one process, and once with a supervisor."""
    backend = request.getfixturevalue("shared_backend") if request.param > 1 else None

    def start(config=(), **options):
        whole = catch_all(echo.url) | UNLIMITED | {"workers": request.param} | dict(config)
        return start_node(whole, backend, **options)

    return start
