"""One machine's cluster serves the network, takes in a second, and boots without its address."""

import ssl
import subprocess
import sys
from pathlib import Path

import trustme

from raidpoly.local import network
from tests.hosts.network import SUBNET, Network
from tests.live import Cli, wait_for
from tests.needs import program
from tests.services import BIN, fetch, issue_certificate

ADDRESS = f"{SUBNET}.254"


def change_address(verb, address, *flags):
    subprocess.run([program("ip"), "address", verb, address, "dev", "switch", *flags], check=True)


def main(root):
    other, cli = Network().add_host(), Cli(root / "home")
    files = issue_certificate(root / "tls", trustme.CA(), ADDRESS)
    trust = ssl.create_default_context(cafile=files["tls_ca"])
    tls = "--tls-certificate", files["tls_certificate"], "--tls-key", files["tls_key"]

    def shared():
        return cli("share", "bucket/key").stdout.strip()

    def is_joined():
        return any(n["name"] == "second" and n["online"] for n in cli.json("node", "list"))

    change_address("add", "fd77::1/64", "nodad")
    first = cli("up", "-d", root / "a", root / "b", "--host", "::")
    assert "up at http://[fd77::1]:9440" in first.stdout and "without TLS" in first.stderr
    cli("put", "-", "bucket/key", input="content")
    assert fetch(link := shared()) == (200, "content") and "[fd77::1]" in link
    assert "raidpoly down" in cli("up", "--host", "0.0.0.0", status=1).stderr
    cli("down")

    assert "--tls-ca" in cli("up", "-d", "--host", "0.0.0.0", *tls).stderr
    assert cli.json("env")["AWS_ENDPOINT_URL"].startswith("http://127.0.0.1:")
    assert cli.json("console")["url"].startswith(f"https://{ADDRESS}:9440/")
    token = cli.json("node", "add", "second")["token"]
    other.start(BIN / "raidpoly-node", "--join", token, root / "c", stderr=subprocess.DEVNULL)
    wait_for(is_joined)
    cli("down")

    with cli.home.editing() as config:  # As if it had been given while the address was up.
        config.network = network.choose(
            config.network, host=ADDRESS, certificate=None, key=None, authority=files["tls_ca"]
        )
    change_address("del", f"{ADDRESS}/24")
    assert f"does not have the address {ADDRESS}" in cli("up", "-d").stderr
    assert cli("get", "bucket/key", "-").stdout == "content"
    assert cli.json("console")["url"].startswith("http://127.0.0.1:9440/")
    change_address("add", f"{ADDRESS}/24")
    link = shared()
    wait_for(lambda: fetch(link, tls=trust) == (200, "content"))
    variables = cli.json("env")
    assert variables["AWS_ENDPOINT_URL"] == f"https://{ADDRESS}:9440"
    wait_for(lambda: Cli(root / "laptop")("status", env=variables, status=None).returncode == 0)
    assert is_joined()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
