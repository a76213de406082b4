import socket

import pytest

from gateway.core.failures import GatewayError
from gateway.server.sockets import address_of, bind, stop_queueing


@pytest.fixture
def group():
    sockets = bind("listen", "127.0.0.1", 0, queues=3)
    yield sockets
    for each in sockets:
        each.close()


def test_all_queues_share_the_port_that_was_picked(group):
    assert len(group) == 3
    assert len({address_of(each) for each in group}) == 1


@pytest.mark.parametrize("queues", [1, 2])
def test_a_port_that_is_open_to_sharing_is_still_refused(group, queues):
    with pytest.raises(GatewayError, match=r"\(listen\): the port is already in use"):
        bind("listen", *group[0].getsockname(), queues=queues)


def test_queueing_stops_for_newcomers_only():
    [listening] = bind("listen", "127.0.0.1", 0)
    with listening, socket.create_connection(listening.getsockname()) as early:
        stop_queueing([listening])
        with pytest.raises(TimeoutError):
            socket.create_connection(listening.getsockname(), timeout=0.2)
        early.sendall(b"request")
        with listening.accept()[0] as accepted:
            assert accepted.recv(100) == b"request"
