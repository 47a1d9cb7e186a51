"""Job queues, with default options, finish their jobs through the proxy across a planned failover."""

import asyncio
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import bullmq
import queue_jobs
import redis
import rq
from polling import wait_until

JOBS = 1000


def switch_every_master(node):
    """Hands each shard to its replica."""
    members = redis.Redis(node.host, node.port).execute_command("CLUSTER NODES")
    for address, member in members.items():
        if "slave" in member["flags"]:
            replica = redis.Redis.from_url(f"redis://{address}")
            replica.execute_command("CLUSTER FAILOVER")
            wait_until(lambda replica=replica: replica.info("replication")["role"] == "master")


@contextmanager
def worker(proxy, *arguments):
    environment = {**os.environ, "BROKER": proxy.url}
    process = subprocess.Popen([sys.executable, "-m", *arguments], cwd=Path(__file__).parent, env=environment)
    try:
        yield
    finally:
        process.kill()
        process.wait()


def see_jobs_through(proxy, node):
    """Fails over while the jobs run, then checks that each ran exactly once."""
    client = redis.Redis(proxy.host, proxy.port)

    def wait_for_jobs(count):
        # Each step has its own patience, so a slow machine is not mistaken for a stuck queue.
        for goal in range(50, count + 1, 50):
            wait_until(lambda goal=goal: client.hlen("done") >= goal)

    wait_for_jobs(JOBS // 10)
    switch_every_master(node)
    assert client.hlen("done") < JOBS
    client.set("failed over", 1)
    wait_for_jobs(JOBS)
    assert set(client.hvals("done")) == {b"1"}


def test_celery(proxy, node):
    queue_jobs.celery.conf.update(broker_url=proxy.url, result_backend=proxy.url)
    results = [queue_jobs.celery_job.delay(number) for number in range(JOBS)]
    with worker(proxy, "celery", "-A", "queue_jobs", "worker", "--pool", "solo"):
        see_jobs_through(proxy, node)
        assert results[-1].get(timeout=30) == JOBS - 1


def test_rq(proxy, node):
    queue = rq.Queue(connection=redis.Redis(proxy.host, proxy.port))
    for number in range(JOBS):
        queue.enqueue(queue_jobs.job, number)
    with worker(proxy, "rq.cli", "worker", "--quiet", "--url", proxy.url, "-w", "rq.worker.SimpleWorker"):
        see_jobs_through(proxy, node)
        wait_until(lambda: queue.finished_job_registry.count == JOBS)


def test_bullmq(proxy, node):
    async def run():
        options = {"connection": proxy.url, "prefix": "{jobs}"}
        queue = bullmq.Queue("work", options)
        await queue.addBulk([{"name": "job", "data": number} for number in range(JOBS)])

        async def process(job, _token):
            return await asyncio.to_thread(queue_jobs.job, job.data, proxy.url)

        consumer = bullmq.Worker("work", process, options)
        await asyncio.to_thread(see_jobs_through, proxy, node)
        await consumer.close()
        assert await queue.getCompletedCount() == JOBS
        await queue.close()

    asyncio.run(run())
