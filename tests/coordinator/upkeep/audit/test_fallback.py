"""An audit reaches the same findings when any of its algebraic steps fails."""

import shutil

import pytest

from coordinator.errors import CatalogUnavailableError
from coordinator.upkeep.audit import fallback
from tests.coordinator.upkeep.audit.scenes import DATA, audit, found, stored
from tests.rig import flip, noise


@pytest.fixture
def fail(monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("no locator available")

    monkeypatch.setattr(fallback, "_quiet_until", {})
    return lambda target: monkeypatch.setattr(target, broken)


async def test_digests_take_over_from_mixed_data(make_rig, fail, caplog):
    rig = await make_rig(10, profile="3+7")
    other, segment = await stored(rig, "other", noise(len(DATA), 1)), await stored(rig)
    for index in range(5):
        shutil.copy(rig.shard_file(other, index), rig.shard_file(segment, index))
    fail("raidpoly.algebra.separate_curves")
    report = await audit(rig, repair=True)
    assert found(report) == [("misplaced", index) for index in range(5)]
    assert "digests" in report.methods and "mixed-data" not in report.methods
    assert report.verdict == "repaired" and await rig.get("file") == DATA
    assert "no locator available" in caplog.text


async def test_digests_take_over_from_berlekamp_welch(rig, fail, caplog):
    await stored(rig, "sound")
    flip(rig.shard_file(await stored(rig), 2), 5)
    fail("raidpoly.codec.Codec.correct")
    report = await audit(rig)
    assert [(f.key, f.kind, f.index, f.method) for f in report.findings] == [
        ("file", "rotted", 2, "digests")
    ]
    assert caplog.text.count("goes on without it") == 1


@pytest.mark.parametrize(
    ("step", "method"),
    [
        ("raidpoly.algebra.recover_terms", "listing"),
        ("raidpoly.protocol.inventory_polynomial.InventoryPolynomial.subtract", "listing"),
        ("raidpoly.algebra.sparse_zero_test", "ben-or-tiwari"),
    ],
)
async def test_an_inventory_outlives_its_algebra(rig, fail, step, method):
    rig.shard_file(await stored(rig), 1).unlink()
    fail(step)
    report = await audit(rig, exact=True)
    assert found(report) == [("missing", 1)] and method in report.methods
    assert ("blaser-engels" in report.methods) == (method == "listing")


def test_an_outage_of_the_catalog_is_not_blamed_on_the_algebra(caplog):
    with pytest.raises(CatalogUnavailableError), fallback.falling_back("A step"):
        raise CatalogUnavailableError("The catalog failed.")
    assert not caplog.text
