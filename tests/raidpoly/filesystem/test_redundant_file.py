import json

import pytest

from raidpoly.filesystem import redundant_file
from raidpoly.filesystem.redundant_file import SECTOR_BYTES, decode, encode

SMALL = {"format": 2, "name": 'größe "x"\n'}
LARGE = {"format": 2, "disks": [f"/mnt/disk{number}" for number in range(400)]}


@pytest.mark.parametrize("fields", [SMALL, LARGE])
def test_the_file_is_still_plain_json(fields):
    assert fields.items() <= json.loads(encode(fields)).items()


def test_no_byte_matters():
    content = encode(SMALL)
    for at in range(len(content)):
        assert decode(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]) == SMALL


@pytest.mark.parametrize("fields", [SMALL, LARGE])
def test_any_three_sectors_may_be_lost(fields):
    content = encode(fields)
    for start in range(0, len(content), SECTOR_BYTES):
        end = start + 3 * SECTOR_BYTES
        assert decode(content[:start] + bytes(3 * SECTOR_BYTES) + content[end:]) == fields


def test_damage_is_told_apart_from_a_file_without_copies(tmp_path):
    path = tmp_path / "file"
    for content, expected in [
        (encode(SMALL), (SMALL, True)),
        (encode(SMALL)[:200], (SMALL, False)),
        (encode(SMALL).replace(b'"format": 2', b'"format": 3'), (SMALL, False)),
        (encode(SMALL).replace(b'"format":2', b'"format":3'), (None, False)),
        (json.dumps(SMALL).encode(), (None, False)),
    ]:
        path.write_bytes(content)
        assert redundant_file.read(path)[:2] == expected
