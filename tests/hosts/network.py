"""Hosts in network namespaces, on one bridge. To be used inside a namespace of one's own."""

import os
import subprocess

from tests.live import wait_for

SUBNET = "10.77.0"
_TOOL_PATH = {"PATH": f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin"}


def _run(*command, script=None):
    subprocess.run(command, input=script, text=True, check=True, env=_TOOL_PATH)


class Network:
    def __init__(self):
        assert os.getpid() == 1, "run this through tests/hosts/test_hosts.py"
        self._hosts = 0
        _run(
            "ip",
            "-batch",
            "-",
            script="link set dev lo up\nlink add name switch type bridge\n"
            f"address add {SUBNET}.254/24 dev switch\nlink set dev switch up\n",
        )

    def add_host(self):
        self._hosts += 1
        return Host(self._hosts)


class Host:
    def __init__(self, number):
        self.address = f"{SUBNET}.{number}"
        self._processes = []
        self._holder = subprocess.Popen(["unshare", "--net", "sleep", "infinity"])
        pid, port = self._holder.pid, f"port{number}"
        wait_for(lambda: os.readlink(f"/proc/{pid}/ns/net") != os.readlink("/proc/self/ns/net"))
        self._enter = ["nsenter", f"--net=/proc/{pid}/ns/net"]
        _run(
            "ip",
            "-batch",
            "-",
            script=f"link add name {port} type veth peer name eth0 netns {pid}\n"
            f"link set dev {port} master switch up\n",
        )
        _run(
            *self._enter,
            "ip",
            "-batch",
            "-",
            script=f"link set dev lo up\naddress add {self.address}/24 dev eth0\n"
            "link set dev eth0 up\n",
        )

    def start(self, *command, **options):
        self._processes.append(subprocess.Popen([*self._enter, *map(str, command)], **options))
        return self._processes[-1]

    def lose_packets(self, percent):
        """Of those that arrive and of those that leave, silently. 100 is a partition."""
        rule = {0: "", 100: "counter drop;"}.get(
            percent, f"numgen random mod 100 < {percent} counter drop;"
        )
        self._filter(rule)

    def cut_off(self, *addresses, ports=None):
        """From those addresses, or only from these ports there, until `lose_packets(0)`."""
        rules = [f"ip {end}addr {{ {', '.join(addresses)} }}" for end in "sd"]
        if ports:
            listed = ", ".join(map(str, ports))
            rules = [
                f"{rule} tcp {end}port {{ {listed} }}"
                for rule, end in zip(rules, "sd", strict=True)
            ]
        self._filter("".join(f"{rule} counter drop;" for rule in rules))

    def _filter(self, rule):
        chains = "".join(
            f"chain {hook} {{ type filter hook {hook} priority 0; {rule} }}\n"
            for hook in ("input", "postrouting")
        )
        script = f"flush ruleset\ntable ip faults {{\n{chains}}}\n"
        _run(*self._enter, "nft", "-f", "-", script=script)

    @property
    def lost_packets(self):
        listing = [*self._enter, "nft", "list", "ruleset"]
        words = subprocess.check_output(listing, text=True, env=_TOOL_PATH).split()
        return sum(int(words[at + 1]) for at, word in enumerate(words) if word == "packets")

    def lose_power(self):
        """Its peers hear nothing, not even that the connections have closed."""
        self.lose_packets(100)
        for process in self._processes:
            process.kill()
            process.wait()
