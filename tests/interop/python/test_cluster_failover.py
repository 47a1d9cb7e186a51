"""redis-py's cluster client, with default options, goes on by itself when a master is killed."""

import os
import signal

from polling import wait_until
from redis import RedisCluster
from redis.exceptions import RedisError


def test_redis_py_writes_through_a_killed_master(node):
    cluster = RedisCluster(*node)
    master = cluster.get_node_from_key("key:0")
    pid = master.redis_connection.info()["process_id"]

    def write(i):
        try:
            return cluster.set(f"key:{i}", i)
        except RedisError:
            return False

    for i in range(200):
        if i == 100:
            os.kill(pid, signal.SIGKILL)
        wait_until(lambda i=i: write(i))

    assert cluster.get_node_from_key("key:0").name != master.name
    assert cluster.mget_nonatomic(f"key:{i}" for i in range(200)) == [b"%d" % i for i in range(200)]
