"""The Rust harness starts the servers and passes their addresses; these fixtures hand them to the tests."""

from typing import NamedTuple

import pytest


class Address(NamedTuple):
    host: str
    port: int

    @property
    def url(self) -> str:
        return f"redis://{self.host}:{self.port}"


def pytest_addoption(parser: pytest.Parser) -> None:
    for server in ("node", "proxy", "sentinel", "http"):
        parser.addoption(f"--{server}", metavar="HOST:PORT", help=f"the {server} under test")


def address(config: pytest.Config, server: str) -> Address:
    given = config.getoption(server)
    if given is None:
        pytest.fail(f"no --{server} was given: run these tests through `make interop`")
    host, _, port = given.rpartition(":")
    return Address(host, int(port))


@pytest.fixture
def node(pytestconfig: pytest.Config) -> Address:
    return address(pytestconfig, "node")


@pytest.fixture
def proxy(pytestconfig: pytest.Config) -> Address:
    return address(pytestconfig, "proxy")


@pytest.fixture
def sentinel(pytestconfig: pytest.Config) -> Address:
    return address(pytestconfig, "sentinel")


@pytest.fixture
def http(pytestconfig: pytest.Config) -> Address:
    return address(pytestconfig, "http")
