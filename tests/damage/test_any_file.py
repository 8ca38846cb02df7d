"""Any file under the disks and the home is damaged, by code that knows nothing of the format."""

import asyncio
import random
import shutil
from pathlib import Path

import pytest

from tests.damage.harm import KINDS, harm
from tests.damage.trial import make_images, run_trial

TREE = Path(__file__).parents[2] / "docs"


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    return asyncio.run(make_images(tmp_path_factory.mktemp("images")))


@pytest.mark.parametrize("seed", range(15))
async def test_objects_are_whole_within_the_bound_and_never_wrong_past_it(images, tmp_path, seed):
    await run_trial(images, seed, tmp_path / "cluster")


def files_in(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.parametrize(("kind", "killed"), [(KINDS[0], True), (KINDS[1], False)])
def test_a_real_tree_is_served_repaired_and_rescued(cli, tmp_path, kind, killed):
    disks = [tmp_path / f"disk{number}" for number in range(6)]
    tree = shutil.copytree(TREE, tmp_path / "tree")
    cli("up", *disks, "--detach")
    cli("put", tree, "backup")
    cli.cluster.stop(kill=killed)
    harm(kind, disks, cli.home.path, random.Random(5))

    cli("rescue", *disks, "--to", tmp_path / "rescued")
    assert files_in(tmp_path / "rescued" / "backup" / "tree") == files_in(tree)
    if cli("up", "--detach", status=None).returncode or cli("ls", status=None).returncode:
        cli("recover", *disks)
        cli("down")
        cli("up", "--detach")
    if "raidpoly recover" in cli("audit", "--repair", status=None).stderr:
        cli("recover")
        cli("audit", "--repair")
    cli("get", "backup/tree", tmp_path / "served")
    assert files_in(tmp_path / "served") == files_in(tree)
    cli("audit", "--deep")
    cli("status")
