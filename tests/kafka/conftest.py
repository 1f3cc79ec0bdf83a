from contextlib import ExitStack

import pytest

from tests.support.broker import BrokerUnavailable
from tests.support.streams import Pipeline


@pytest.fixture
def pipeline(broker, tmp_path):
    return Pipeline(broker, tmp_path)


@pytest.fixture(scope="module")
def started():
    """Makes and starts a special cluster, which lasts until the module ends."""
    with ExitStack() as stack:

        def start(kind, *arguments):
            try:
                return stack.enter_context(kind(*arguments))
            except BrokerUnavailable as error:
                pytest.skip(f"NO KAFKA: {error}")

        yield start
