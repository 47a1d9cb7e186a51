"""redis-py's Sentinel client finds a monitored master, and finds its successor."""

import redis
from polling import wait_until
from redis.sentinel import Sentinel


def patiently(action):
    """Repeats `action` until it reaches a server and returns something true."""

    def attempt():
        try:
            return action()
        except (redis.ConnectionError, redis.TimeoutError):
            return None

    return wait_until(attempt)


def test_the_client_follows_a_failover(sentinel):
    fellows = redis.Redis(*sentinel).sentinel_sentinels("main")
    addresses = [tuple(sentinel)] + [(fellow["ip"], fellow["port"]) for fellow in fellows]
    sentinels = Sentinel(addresses, min_other_sentinels=2, socket_timeout=30)
    master = sentinels.master_for("main")
    first = patiently(lambda: sentinels.discover_master("main"))
    patiently(lambda: master.set("before", 1) and master.wait(2, 1000) == 2)

    with redis.Redis(*first, retry=None) as direct:
        direct.shutdown(nosave=True)
    patiently(lambda: master.set("after", 2))

    assert master.mget("before", "after") == [b"1", b"2"]
    assert patiently(lambda: sentinels.discover_master("main")) != first
    patiently(
        lambda: any(redis.Redis(*replica).get("after") for replica in sentinels.discover_slaves("main"))
    )
