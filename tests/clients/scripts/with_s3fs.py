"""Copies the tree named first to the path named second, through the store."""

import sys

import pytest
import s3fs

source, target = sys.argv[1:]
store = s3fs.S3FileSystem()
store.mkdir("s3fs")
store.put(source, "s3fs/first", recursive=True, chunksize=5 << 20)
store.copy("s3fs/first", "s3fs/second", recursive=True)
store.rm("s3fs/first", recursive=True)
store.get("s3fs/second", target, recursive=True)
assert store.ls("s3fs") == ["s3fs/second"]

for name, data in {"s3fs/small": b"first", "s3fs/parts": bytes(6 << 20)}.items():
    with store.open(name, "xb", block_size=5 << 20) as file:
        file.write(data)
    with pytest.raises(FileExistsError), store.open(name, "xb", block_size=5 << 20) as file:
        file.write(data + b"second")
    with pytest.raises(FileExistsError):
        store.pipe_file(name, b"third", mode="create")
    assert store.cat_file(name) == data

with store.open("s3fs/parts", "ab") as file:
    file.write(b"appended")
assert store.cat_file("s3fs/parts", start=-9) == b"\0appended"
with pytest.raises(FileNotFoundError):
    store.cat_file("s3fs/absent")
store.rm("s3fs", recursive=True)
assert not store.exists("s3fs")
