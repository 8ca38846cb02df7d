"""Drives whose faults come from the kernel: ext4 on loop devices, and tmpfs. They need root."""

import contextlib
import ctypes
import functools
import os
import subprocess
from collections import defaultdict

from tests.format.independent_reader import is_good, shards_of

CLONE_NEWNS = 0x20000


def run(*command, check=True):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert not (check and done.returncode), f"{command}: {done.stderr}"
    return done


@functools.cache
def enter_private_mounts():
    """Nobody else sees what this process mounts from now on, and it all ends with the process."""
    assert ctypes.CDLL(None).unshare(CLONE_NEWNS) == 0, "These tests need root."
    run("mount", "--make-rprivate", "/")


class Drive:
    """With `tmpfs`, its mount options; otherwise ext4 in an image beside the mount point."""

    def __init__(self, path, tmpfs=None):
        enter_private_mounts()
        self.path, self.image, self._tmpfs = path, path.with_suffix(".image"), tmpfs
        path.mkdir(parents=True)
        if not tmpfs:
            run("mkfs.ext4", "-q", "-b", "4096", "-m", "0", "-J", "size=4", self.image, "64M")
        self.mount()

    def mount(self, *options):
        if self._tmpfs:
            run("mount", "-t", "tmpfs", "-o", self._tmpfs, "tmpfs", self.path)
        else:
            run("mount", "-o", ",".join(["loop", *options]), self.image, self.path)

    def unmount(self, *flags):
        """Returns whether the kernel let it go."""
        return run("umount", *flags, self.path, check=False).returncode == 0

    def remount(self, options):
        run("mount", "-o", f"remount,{options}", self.path)

    @property
    def device(self):
        return run("findmnt", "-no", "SOURCE", self.path).stdout.split()[-1]

    def die(self):
        """Every I/O fails from now on, while the kernel's caches go on answering."""
        os.truncate(self.image, 0)
        run("losetup", "-c", self.device)

    def rot(self, content):
        """Change these bytes on the medium, behind the page cache."""
        at = self.image.read_bytes().index(content)
        with self.image.open("r+b") as image:
            os.pwrite(image.fileno(), bytes([content[0] ^ 1]), at)

    def fill(self):
        with open(self.path / "filler", "ab", buffering=0) as file, contextlib.suppress(OSError):
            while file.write(bytes(1 << 20)):
                pass

    def use_up_inodes(self):
        with contextlib.suppress(OSError):
            for number in range(10_000):
                (self.path / f"empty{number}").touch()

    @property
    def is_alive(self):
        return bool(self._tmpfs or self.image.stat().st_size) and os.path.ismount(self.path)


def margin_on(drives, segments, k=4):
    """How many more of these drives the weakest of the segments can lose, by their own bytes."""
    good = defaultdict(set)
    for drive in drives:
        for name, shard in shards_of(drive.path) if drive.is_alive else []:
            if is_good(name, shard):
                good[name[:16]].add(name[18])
    return min(len(good[segment]) for segment in segments) - k
