import json

from raidpoly.client.home import Home
from raidpoly.local.disks import create_home
from tests.services import SECRETS


def test_secrets_are_new_each_time_and_enough_to_start_with(services, tmp_path):
    def generate():
        lines = services.run("raidpoly-coordinator", "secrets", env={}).stdout.splitlines()
        return dict(line.split("=") for line in lines)

    first, second = generate(), generate()
    assert first.keys() == SECRETS.keys() and not set(first.values()) & set(second.values())
    command = "raidpoly-coordinator", "--port=0", f"--catalog={tmp_path / 'catalog'}"
    assert services.start(*command, env=first).url.startswith("http://127.0.0.1:")
    assert "raidpoly-coordinator secrets" in services.run(*command, env={}, status=2).stderr
    assert "Another coordinator" in services.run(*command, env=first, status=1).stderr


def test_a_local_cluster_is_backed_up_and_restored_with_no_settings(services, tmp_path):
    home = Home(services.env["RAIDPOLY_HOME"])
    create_home(home)
    coordinator = services.coordinator(home.catalog_file)
    assert coordinator.url

    def catalog(*arguments, **options):
        return services.run("raidpoly-coordinator", "catalog", *arguments, env={}, **options)

    copied = json.loads(catalog("backup", tmp_path / "backup", "--json").stdout)
    assert copied["rows"]["cluster"] == 1
    coordinator.stop()
    assert "--catalog" in catalog("move", tmp_path / "elsewhere", status=2).stderr
    assert "left alone" in catalog("restore", tmp_path / "backup", status=1).stderr
    home.catalog_file.unlink()
    assert "raidpoly recover" in catalog("restore", tmp_path / "backup").stdout
    assert services.coordinator(home.catalog_file).url
