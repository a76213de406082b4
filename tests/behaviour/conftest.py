import pytest

from tests.behaviour.sample import site_config


@pytest.fixture(scope="module")
def config(module_echo):
    """What `node` runs. A module overrides this to run something else."""
    return site_config(module_echo.url)


@pytest.fixture(scope="module")
def node(start_module_node, config, module_backend):
    """One gateway for a whole module, on each set of stores in turn."""
    return start_module_node(config, module_backend)


@pytest.fixture(scope="module")
def upstream(module_echo):
    return module_echo


@pytest.fixture
def token(node):
    """A token with the default rights, of a tenant of its own."""
    return node.new_token()
