import numpy as np

from sklearn_bmm._utils import BoundedCache


def test_it_keeps_what_fits_and_drops_the_least_recently_used():
    cache, made = BoundedCache(100), []

    def read(key, size, is_costly=False):
        def make():
            made.append(key)
            return [np.zeros(size // 2, np.uint8)] * 2

        assert sum(map(len, cache.parts(key, make, is_costly))) == size

    read("costly", 40, is_costly=True)
    for key in "abacab":
        read(key, 30)
    assert made == ["costly", *"abcb"]
    for _ in range(2):
        read("large", 70)
    read("costly", 40)
    assert made[5:] == ["large", "large"]
