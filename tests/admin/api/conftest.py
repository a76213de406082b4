import pytest

from tests.support.nodes import catch_all


@pytest.fixture(scope="module")
def node(module_backend, start_module_node, module_echo):
    """A node whose management limits are off. Their own tests start another."""
    unlimited = {"admin": {"rate": "off"}, "auth": {"failures": "off"}}
    return start_module_node(catch_all(module_echo.url) | unlimited, module_backend)
