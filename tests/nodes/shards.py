from raidpoly.shards.names import segment_id, shard_name
from raidpoly.shards.profile import Profile

WRITER = bytes(range(8))


def name_of(number, *, record=False):
    profile = Profile(1, 5) if record else Profile(4, 2)
    return shard_name(segment_id(WRITER, number, record=record), profile, 0)


NAMES = [name_of(number) for number in range(256)]
RECORD = name_of(1, record=True)


def store_file(disk, name, data):
    draft = disk.begin()
    try:
        disk.append(draft, data)
        disk.commit(draft, name)
    finally:
        draft.discard()
