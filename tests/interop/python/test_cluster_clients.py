"""redis-py's and GLIDE's cluster clients, with default options."""

import asyncio

from glide import GlideClusterClient, GlideClusterClientConfiguration, NodeAddress
from polling import wait_until
from redis import RedisCluster


def test_redis_py_routes_and_pipelines(node):
    cluster = RedisCluster(*node)
    assert (len(cluster.get_primaries()), len(cluster.get_replicas())) == (3, 3)

    pipeline = cluster.pipeline()
    for i in range(100):
        pipeline.set(f"key:{i}", i)
    assert all(pipeline.execute())

    assert cluster.mget_nonatomic(f"key:{i}" for i in range(100)) == [b"%d" % i for i in range(100)]
    assert len(set(cluster.scan_iter("key:*"))) == 100


def test_redis_py_hears_messages_published_on_any_node(node):
    cluster = RedisCluster(*node)
    subscriber = cluster.pubsub()
    subscriber.subscribe("news")
    assert wait_until(subscriber.get_message)["type"] == "subscribe"

    for source in cluster.get_nodes():
        cluster.publish("news", source.name, target_nodes=source)
        assert wait_until(subscriber.get_message)["data"] == source.name.encode()


def test_glide_routes_and_splits(node):
    async def exercise():
        # Its default of 250 ms would make this a test of the machine's speed.
        configuration = GlideClusterClientConfiguration([NodeAddress(*node)], request_timeout=30_000)
        client = await GlideClusterClient.create(configuration)
        await client.mset({"a": "1", "b": "2", "c": "3"})
        assert await client.mget(["a", "b", "c"]) == [b"1", b"2", b"3"]
        await client.close()

    asyncio.run(exercise())
