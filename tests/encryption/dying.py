"""Runs a coordinator that is killed right after its next step, once for each line of input.

A step is a commit that changes something, or a disk's taking its part of the key.
"""

import asyncio
import json
import os
import signal
import sys

from coordinator.catalog.access import encryption
from coordinator.catalog.catalog import Catalog
from coordinator.cluster import open_cluster
from coordinator.pool.key_holders import KeyHolders
from coordinator.settings import Settings
from raidpoly.protocol.reports.encryption import EncryptionReport
from raidpoly.shards.keys.key_file import read_key_file


def die_after_next_step():
    transact, supply, one_at_a_time = Catalog._transact, KeyHolders._supply, asyncio.Lock()

    async def transact_and_die(catalog, group):
        before = catalog.writer.committed_sequence, catalog.keyring
        outcomes = await transact(catalog, group)
        if before != (catalog.writer.committed_sequence, catalog.keyring):
            os.kill(os.getpid(), signal.SIGKILL)
        return outcomes

    async def supply_and_die(holders, link):
        async with one_at_a_time:
            await supply(holders, link)
            os.kill(os.getpid(), signal.SIGKILL)

    Catalog._transact, KeyHolders._supply = transact_and_die, supply_and_die


async def run(settings, action, key_file):
    secret = read_key_file(key_file) if key_file else None
    async with open_cluster(Settings(**settings)) as cluster:
        keys = cluster.store.keys
        await cluster.reconciler.background_pass()
        die_after_next_step()
        if action == "enable":
            await keys.enable(secret)
        elif action == "rotate":
            await keys.change(lambda tx: encryption.rotate(tx, secret))
        elif action == "retire":
            await keys.change(lambda tx: encryption.retire(tx, tx.keyring.state.generation))
        await keys.follow()
        await cluster.encrypter.run_to_end(EncryptionReport())
        os._exit(0)


if __name__ == "__main__":
    for line in sys.stdin:
        if not (child := os.fork()):
            asyncio.run(run(*json.loads(line)))
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
