import shutil

import pytest
import yaml

from tests.deploy.site import DEPLOY

DISK = 'disk="d", node="n"'
VERIFIED = f"raidpoly_disk_verified_timestamp_seconds{{{DISK}}}"
STORED = f"raidpoly_disk_stored_bytes{{{DISK}}}"


def condition(name):
    return {
        f'raidpoly_disk_condition{{{DISK}, condition="{other}"}}': f"{int(other == name)}x70"
        for other in ("working", "read-only", "full", "failing", "gone")
    } | {f"raidpoly_disk_online{{{DISK}}}": "0x70" if name in ("failing", "gone") else "1x70"}


HEALTHY = {
    "up{}": "1x70",
    "raidpoly_ready{}": "1x70",
    "raidpoly_catalog_up{}": "1x70",
    "raidpoly_catalog_outdated{}": "0x70",
    "raidpoly_unreadable_segments{}": "0x70",
    'raidpoly_failures_survived{domain="disk"}': "2x70",
    'raidpoly_failures_survived{domain="zone"}': "0x70",
    "raidpoly_degraded_segments{}": "0x70",
    "raidpoly_mended_segments_total{}": "0x70",
    "raidpoly_accepts_writes{}": "1x70",
    **condition("working"),
    f"raidpoly_disk_behind{{{DISK}}}": "0x60 1x10",
    f"raidpoly_disk_errors_total{{{DISK}}}": "3x70",
    f"raidpoly_disk_damaged_shards_total{{{DISK}}}": "3x70",
    VERIFIED: "0x70",
    f"raidpoly_disk_lagging{{{DISK}}}": "0x70",
    f"raidpoly_disk_free_bytes{{{DISK}}}": "50x70",
    STORED: "50x70",
    'raidpoly_requests_total{status="200"}': "0+100x70",
    'raidpoly_requests_total{status="503"}': "0+1x70",
    'raidpoly_background_failures_total{task="repair"}': "1x70",
}
TROUBLES = {
    "CoordinatorDown": {"up{}": "0x70"},
    "ClusterDown": {"raidpoly_ready{}": "0x70"},
    "CatalogDown": {"raidpoly_catalog_up{}": "0x70"},
    "CatalogOutdated": {"raidpoly_catalog_outdated{}": "1x70"},
    "DataUnreadable": {'raidpoly_failures_survived{domain="disk"}': "-1x70"},
    "NoMarginLeft": {'raidpoly_failures_survived{domain="disk"}': "0x70"},
    "RepairStalled": {"raidpoly_degraded_segments{}": "5x70"},
    "WritesRefused": {"raidpoly_accepts_writes{}": "0x70"},
    "DiskOffline": condition("gone"),
    "DiskFailing": condition("failing"),
    "DiskReadOnly": condition("read-only"),
    "DiskFull": condition("full"),
    "DiskBehind": {f"raidpoly_disk_behind{{{DISK}}}": "1x70"},
    "DiskErrors": {f"raidpoly_disk_errors_total{{{DISK}}}": "0+1x70"},
    "DiskLagging": {f"raidpoly_disk_lagging{{{DISK}}}": "1x70"},
    "DiskFilling": {f"raidpoly_disk_free_bytes{{{DISK}}}": "5x70"},
    "DamageFound": {f"raidpoly_disk_damaged_shards_total{{{DISK}}}": "0+1x70"},
    # The test's clock starts at 0.
    "VerificationOverdue": {VERIFIED: f"{-15 * 86400}x70"},
    "RequestsFailing": {'raidpoly_requests_total{status="503"}': "0+20x70"},
    "BackgroundJobFailing": {'raidpoly_background_failures_total{task="repair"}': "0+1x70"},
}


def scenario(changes, alerts, interval="1m", at="65m"):
    series = [
        {"series": name.replace("{", '{job="raidpoly", ').replace(", }", "}"), "values": values}
        for name, values in (HEALTHY | changes).items()
    ]
    firing = {
        "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": at,
        "exp_samples": [{"labels": f'{{alertname="Raidpoly{a}"}}', "value": 1} for a in alerts],
    }
    return {"interval": interval, "input_series": series, "promql_expr_test": [firing]}


@pytest.mark.needs("prometheus")
def test_each_alert_fires_for_its_own_trouble_and_none_for_a_healthy_cluster(services, tmp_path):
    folder = shutil.copytree(DEPLOY / "prometheus", tmp_path / "prometheus")
    (folder / "metrics-token").touch()
    services.run("promtool", "check", "config", folder / "prometheus.yml")
    (group,) = yaml.safe_load((folder / "alerts.yml").read_text())["groups"]
    assert [rule["alert"] for rule in group["rules"]] == [f"Raidpoly{name}" for name in TROUBLES]
    mending = TROUBLES["RepairStalled"] | {"raidpoly_mended_segments_total{}": "0+1x70"}
    tests = [scenario({}, []), scenario(mending, [])]
    tests += [scenario(changes, [name]) for name, changes in TROUBLES.items()]
    (folder / "tests.yml").write_text(yaml.dump({"rule_files": ["alerts.yml"], "tests": tests}))
    services.run("promtool", "test", "rules", folder / "tests.yml")


@pytest.mark.needs("prometheus")
def test_a_disk_that_was_never_verified_is_overdue_after_two_weeks(services, tmp_path):
    calm = {'raidpoly_requests_total{status="503"}': "0x70"}
    tests = [
        scenario(calm, [], "1d", "13d"),
        scenario(calm, ["VerificationOverdue"], "1d", "16d"),
        scenario(calm | {VERIFIED: f"0x8 {8 * 86400}x60"}, [], "1d", "16d"),
        scenario(calm | {STORED: "0x70"}, [], "1d", "16d"),
    ]
    shutil.copy(DEPLOY / "prometheus/alerts.yml", tmp_path)
    suite = {"rule_files": ["alerts.yml"], "evaluation_interval": "1d", "tests": tests}
    (tmp_path / "tests.yml").write_text(yaml.dump(suite))
    services.run("promtool", "test", "rules", tmp_path / "tests.yml")
