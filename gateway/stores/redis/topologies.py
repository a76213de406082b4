"""Picks the client that a URL asks for."""

from gateway.core.redis_urls import parse_url
from gateway.stores.redis.client import RedisClient
from gateway.stores.redis.cluster import ClusterClient
from gateway.stores.redis.single import SentinelClient, SingleClient


def client_for(text: str) -> RedisClient:
    url = parse_url(text)
    if url.kind == "cluster":
        return ClusterClient(url)
    return SentinelClient(url) if url.kind == "sentinel" else SingleClient(url)
