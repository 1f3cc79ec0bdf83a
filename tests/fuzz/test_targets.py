"""A short, seeded run of the fuzzer's targets, which needs no special build."""

import random

import pytest

from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_holds_on_its_seeds_and_on_damaged_copies(name):
    target, seeds = TARGETS[name]
    rng = random.Random(0)
    for seed in seeds():
        target(seed)
        for _ in range(40):
            damaged = bytearray(seed[: rng.randint(1, len(seed) * 4)])
            for _ in range(rng.randint(1, 4)):
                damaged[-rng.randint(1, min(len(damaged), 400))] = rng.choice([0, 1, 127, 128, 255, rng.randrange(256)])
            target(bytes(damaged))
