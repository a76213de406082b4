"""Servers of a test's own, which it may break."""

import pytest

from tests.support.stores import PostgresServer, RedisServer


@pytest.fixture
def own_redis():
    with RedisServer() as server:
        yield server


@pytest.fixture(scope="module")
def _module_postgres():
    with PostgresServer() as server:
        yield server


@pytest.fixture
def own_postgres(_module_postgres):
    yield _module_postgres
    _module_postgres.thaw()
    if not _module_postgres.running:
        _module_postgres.start()
