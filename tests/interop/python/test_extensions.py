"""redis-py's ts() and bf() helpers, under both protocols."""

import math

import pytest
import redis


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def client(node, request):
    # Without legacy responses, the helpers give the same shapes under either protocol.
    with redis.Redis(
        node.host, node.port, protocol=request.param, decode_responses=True, legacy_responses=False
    ) as client:
        client.flushall()
        yield client


@pytest.fixture
def rooms(client):
    ts = client.ts()
    ts.create("hall", labels={"kind": "heat", "floor": "1"})
    ts.create("attic", labels={"kind": "heat", "floor": "2"})
    assert ts.madd([("hall", 10, 20.5), ("hall", 20, 21.5), ("attic", 10, 30.5)]) == [10, 20, 10]
    return ts


def test_settings_show_in_info(client):
    ts = client.ts()
    assert ts.create("s", retention_msecs=500, uncompressed=True, chunk_size=128, labels={"a": "b"})
    assert ts.alter("s", duplicate_policy="last", ignore_max_time_diff=5, ignore_max_val_diff=1.0)
    assert ts.add("s", 100, 1) == 100
    assert ts.add("s", 103, 1.5) == 100
    info = ts.info("s")
    assert (info.retention_msecs, info.chunk_size, info.duplicate_policy) == (500, 128, "last")
    assert (info.labels, info.total_samples, info.last_timestamp) == ({"a": "b"}, 1, 100)


def test_counters_and_deletion(client):
    ts = client.ts()
    assert ts.incrby("hits", 5, timestamp=1) == 1
    now = ts.decrby("hits", 1.5)
    assert ts.get("hits") == [now, 3.5]
    assert ts.delete("hits", "-", "+") == 2
    assert ts.get("hits") is None


def test_ranges(client):
    ts = client.ts()
    for time, value in [(1, 1), (4, 3), (12, 5), (35, 7)]:
        ts.add("s", time, value)
    assert ts.revrange("s", "-", "+", count=2) == [[35, 7], [12, 5]]
    assert ts.range("s", 0, 99, filter_by_ts=[1, 4, 35], filter_by_min_value=2, filter_by_max_value=6) == [
        [4, 3]
    ]
    by_ten = {"aggregation_type": "avg", "bucket_size_msec": 10}
    assert ts.range("s", 3, 20, align="start", bucket_timestamp="~", **by_ten) == [[8, 4]]
    filled = ts.range("s", "-", "+", empty=True, **by_ten)
    assert [time for time, value in filled if math.isnan(value)] == [20]


def test_rules(client):
    ts = client.ts()
    ts.create("{r}raw")
    ts.create("{r}peaks")
    assert ts.createrule("{r}raw", "{r}peaks", "max", 10, align_timestamp=5)
    ts.madd([("{r}raw", 6, 1), ("{r}raw", 14, 2), ("{r}raw", 15, 9)])
    assert ts.range("{r}peaks", "-", "+") == [[5, 2]]
    assert ts.get("{r}peaks", latest=True) == [15, 9]
    assert ts.info("{r}raw").rules == {"{r}peaks": [10, "MAX", 5]}
    assert ts.info("{r}peaks").source_key == "{r}raw"
    assert ts.deleterule("{r}raw", "{r}peaks")
    assert ts.info("{r}peaks").source_key is None


def test_label_queries(rooms):
    assert sorted(rooms.queryindex(["kind=heat"])) == ["attic", "hall"]
    assert rooms.mget(["floor=2"], with_labels=True) == {
        "attic": [{"kind": "heat", "floor": "2"}, [10, 30.5]]
    }
    assert rooms.mrange(
        "-",
        "+",
        ["kind=heat", "floor!=2"],
        select_labels=["floor"],
        aggregation_type="sum",
        bucket_size_msec=100,
    ) == {"hall": [{"floor": "1"}, {"aggregators": ["sum"]}, [[0, 42]]]}
    assert rooms.mrevrange("-", "+", ["kind=heat"], with_labels=True, groupby="kind", reduce="avg") == {
        "kind=heat": [{"kind": "heat"}, {"reducers": ["avg"]}, [[20, 21.5], [10, 25.5]]]
    }


def test_the_default_client_reads_the_same(node, rooms):
    with redis.Redis(node.host, node.port) as default:
        assert default.ts().range("hall", "-", "+") == [(10, 20.5), (20, 21.5)]
        assert default.ts().mget(["floor=2"]) == [{"attic": [{}, 10, 30.5]}]


def test_bloom_filters(client):
    bf = client.bf()
    assert bf.create("seen", 0.001, 2, expansion=4)
    assert bf.add("seen", "a") == 1
    assert bf.madd("seen", "a", "b", "c") == [0, 1, 1]
    assert (bf.exists("seen", "c"), bf.mexists("seen", "b", "z"), bf.card("seen")) == (1, [1, 0], 3)
    info = bf.info("seen")
    assert (info.capacity, info.filterNum, info.insertedNum, info.expansionRate) == (10, 2, 3, 4)
    assert bf.insert("fixed", ["a"], capacity=10, error=0.01, noScale=True) == [1]
    assert bf.info("fixed").expansionRate is None
    with pytest.raises(redis.ResponseError, match="not found"):
        bf.insert("missing", ["a"], noCreate=True)


def test_a_filter_is_copied_in_chunks(client):
    bf = client.bf()
    bf.madd("seen", *range(500))
    cursor, chunk = bf.scandump("seen", 0)
    while cursor:
        bf.loadchunk("copy", cursor, chunk)
        cursor, chunk = bf.scandump("seen", cursor)
    assert all(bf.mexists("copy", *range(500)))
    assert bf.card("copy") == bf.card("seen")
