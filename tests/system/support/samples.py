"""Seeded data of several kinds. Each function returns exactly `size` bytes."""

import functools
import itertools
import random
import struct


@functools.cache
def _vocabulary(language):
    generator = random.Random(language)
    syllables = [a + b for a in "bcdfghklmnprstvw" for b in ("a", "e", "i", "o", "u", "er", "an")]
    words = ["".join(generator.choices(syllables, k=generator.randint(1, 4))) for _ in range(1500)]
    return words, list(itertools.accumulate(1 / rank for rank in range(1, len(words) + 1)))


def _words(generator, language, count):
    words, weights = _vocabulary(language)
    return generator.choices(words, cum_weights=weights, k=count)


def _from_pieces(piece):
    def sample(size, seed=0):
        generator = random.Random(f"{piece.__name__} {seed}")
        data = bytearray()
        while len(data) < size:
            data += piece(generator)
        return bytes(data[:size])

    return sample


@_from_pieces
def text(generator):
    return (" ".join(_words(generator, "text", generator.randint(20, 60))) + ".\n").encode()


@_from_pieces
def json_lines(generator):
    name, city, *tags = _words(generator, "json", 5)
    return (
        f'{{"id": {generator.getrandbits(24)}, "name": "{name}", "address": {{"city": "{city}", '
        f'"postcode": {generator.getrandbits(13)}}}, "active": true, "tags": ["{tags[0]}", '
        f'"{tags[1]}", "{tags[2]}"], "balance": {generator.random() * 1000:.2f}}}\n'
    ).encode()


@_from_pieces
def source(generator):
    function, kind, first, second, call = _words(generator, "source", 5)
    return (
        f"static int {function}_{call}(const struct {kind} *{first}, size_t {second}) {{\n"
        f"  if ({first} == NULL) return -{generator.getrandbits(5)};\n"
        f"  for (size_t i = 0; i < {second}; ++i) {call}({first}->{kind}[i]);\n"
        "  return 0;\n}\n\n"
    ).encode()


@_from_pieces
def sparse_numbers(generator):
    numbers = [0] * 64
    for index in generator.sample(range(64), 12):
        numbers[index] = generator.getrandbits(7)
    return struct.pack("<64I", *numbers)


@_from_pieces
def runs(generator):
    return generator.randbytes(1) * generator.randint(8, 200)


def noise(size, seed=0):
    return random.Random(f"noise {seed}").randbytes(size)


KINDS = {
    "text": text,
    "json": json_lines,
    "source": source,
    "numbers": sparse_numbers,
    "runs": runs,
    "noise": noise,
}


@functools.cache
def _pool():
    return b"".join(kind(192 << 10) for kind in KINDS.values()) + bytes(32 << 10)


def mixed(size, seed=0):
    """Stretches of every kind, and of zeros. Far quicker than the others, but it repeats itself."""
    generator = random.Random(f"mixed {seed}")
    data = bytearray()
    while len(data) < size:
        start = generator.randrange(len(_pool()))
        data += _pool()[start:start + min(size, 64 << 10)]
    return bytes(data[:size])
