"""Damage that knows nothing of the format: it sees files, and nothing in them."""

import os

SECTOR_BYTES = 4096
KINDS = ("a byte in every file", "two disks ravaged", "past the bound")


def harm(kind, disks, home, chance):
    """The first two kinds are within the bound of a 4+2 code. The home may suffer anything."""
    if kind == "a byte in every file":
        for number, disk in enumerate(disks):
            for path in _files(disk):
                # Bytes at one offset of every disk may be one column, which no code would survive.
                offset = max(_offset(path, chance), number)
                offset -= (offset - number) % len(disks)
                _flip(path, min(offset, path.stat().st_size - 1), chance)
    else:
        for disk in chance.sample(disks, 2) if kind == "two disks ravaged" else disks:
            _ravage(disk, chance, share=chance.choice([0.2, 0.6, 1]), most_blows=4)
    if home:
        _ravage(home, chance, share=chance.choice([0, 0.5, 1]), most_blows=1)


def _files(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file() and path.stat().st_size)


def _ravage(folder, chance, share, most_blows):
    for path in _files(folder):
        for _ in range(chance.randint(1, most_blows) if chance.random() < share else 0):
            if path.stat().st_size:
                chance.choice([_flip, _flip, _zero, _cut])(path, _offset(path, chance), chance)


def _offset(path, chance):
    size = path.stat().st_size
    near = chance.randrange(min(size, 100))
    return chance.choice([near, size - 1 - near, chance.randrange(size), chance.randrange(size)])


def _flip(path, offset, chance):
    with path.open("r+b") as file:
        byte = os.pread(file.fileno(), 1, offset)[0] ^ chance.choice(
            [255, 1 << chance.randrange(8)]
        )
        os.pwrite(file.fileno(), bytes([byte]), offset)


def _zero(path, offset, _):
    start = offset - offset % SECTOR_BYTES
    with path.open("r+b") as file:
        os.pwrite(file.fileno(), bytes(min(SECTOR_BYTES, path.stat().st_size - start)), start)


def _cut(path, offset, _):
    os.truncate(path, offset)
