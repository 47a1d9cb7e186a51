"""The job that the queues' workers run."""

import os
from functools import cache

import redis
from celery import Celery
from polling import wait_until

BROKER = os.environ.get("BROKER", "")
LAST_JOB = 999

celery = Celery(broker=BROKER, backend=BROKER)


@cache
def client(url: str) -> redis.Redis:
    return redis.Redis.from_url(url)


def job(number: int, url: str = BROKER) -> int:
    # However fast the workers are, the failover falls within the run.
    if number == LAST_JOB:
        wait_until(lambda: client(url).exists("failed over"))
    client(url).hincrby("done", str(number))
    return number


celery_job = celery.task(job, name="job")
