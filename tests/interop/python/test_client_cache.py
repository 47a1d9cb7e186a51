"""redis-py's client-side cache serves repeated reads, and hears of changes."""

import redis
from polling import wait_until
from redis.cache import CacheConfig


def test_reads_are_cached_until_the_key_changes(node):
    writer = redis.Redis(*node)
    reader = redis.Redis(*node, protocol=3, cache_config=CacheConfig())
    writer.set("price", "1")

    assert [reader.get("price") for _ in range(10)] == [b"1"] * 10
    assert writer.info("commandstats")["cmdstat_get"]["calls"] == 1

    writer.set("price", "2")
    wait_until(lambda: reader.get("price") == b"2")

    writer.flushall()
    wait_until(lambda: reader.get("price") is None)
