"""Ways for the tests to drain a source."""

import json
import time

from streaminfer.connectors import open_source


def read(source, **options):
    """All the rows, and the notices."""
    with open_source(source, **options) as opened:
        return drain(opened)


def drain(source):
    rows, notices = [], []
    for batch in source:
        rows += batch.to_pylist()
        notices += source.notices()
    return rows, [*notices, *source.notices()]


def rows_of(source, **options):
    return read(source, **options)[0]


def rejected(notices):
    return sum(notice.rejected for notice in notices)


def saved(position):
    return json.loads(json.dumps(position, allow_nan=False))


def in_steps(make, step, **options):
    """Read `step` rows, save the position, and go on in a new source, until none are left."""
    rows, count, position = [], 0, None
    while True:
        with open_source(make(), **options) as source:
            source.seek(position)
            left = step
            for batch in source:
                count += rejected(source.notices())
                taken = min(left, len(batch))
                rows += batch.slice(0, taken).to_pylist()
                left -= taken
                if not left:
                    position = saved(source.position(taken))
                    break
            else:
                return rows, count + rejected(source.notices())


class Watcher:
    """Reads a live source a little at a time."""

    def __init__(self, source, position=None, **options):
        self.source = open_source(source, **options)
        self.source.seek(position)
        self.batches = iter(self.source)
        self.rows, self.notices = [], []

    def step(self):
        self.rows += next(self.batches).to_pylist()
        self.notices += self.source.notices()

    def until(self, count, column="x", seconds=30):
        deadline = time.monotonic() + seconds
        while len(self.rows) < count:
            assert time.monotonic() < deadline, self.rows[-5:]
            self.step()
        return [row[column] for row in self.rows]

    def idle(self, beats=3):
        for _ in range(beats):
            self.step()
        return len(self.rows)

    def stop(self):
        position = saved(self.source.position())
        self.source.close()
        return position
