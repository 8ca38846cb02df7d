import contextlib
import os
import signal
import socket
import threading

from raidpoly.local.launcher import spare_port
from raidpoly.local.watchdog import MAX_LOG_BYTES, Restarts
from tests.live import wait_for


def test_the_pause_grows_to_a_minute_and_ends_once_the_process_is_steady():
    restarts, starts = Restarts(), []
    for now in range(200):
        if restarts.is_due(now):
            starts.append(now)
            restarts.postpone(now)
        elif now == starts[-1] + 1:
            restarts.note_alive(now)
    assert starts == [0, 2, 6, 14, 30, 62, 122, 182]
    restarts.note_alive(242)
    assert restarts.pause_seconds == 0


def hang_up_on_all(server):
    """Or a `status` that came between two restarts would wait minutes for an answer."""
    server.settimeout(0.05)
    while server.fileno() >= 0:
        with contextlib.suppress(OSError):
            server.accept()[0].close()


def test_what_dies_comes_back_and_what_was_ended_on_purpose_does_not(cli):
    cli("up", "-d", "--profile=1+1", "--allow-faults", "--port", port := spare_port())
    processes = cli.cluster.processes

    def crash(name):
        os.kill(pid := processes.pid(name), signal.SIGKILL)
        wait_for(lambda: processes.pid(name) != pid)

    def status():
        done = cli("status", status=None)
        return done.stdout + done.stderr

    crash("watchdog")
    assert "nothing restarts a process" in status()
    assert "already up" in cli("up").stdout

    cli("simulate", "kill", "node1", "--force")
    wait_for(lambda: not processes.pid("node1") and not processes.has_died("node1"))
    crash("node2")
    wait_for(lambda: processes.pid("node2"))
    wait_for(lambda: "node2 process ended, and was restarted 1 time" in status())
    cli.cluster.kill("node2")

    with cli.home.locked("processes"):
        crash("coordinator")
        rival = socket.create_server(("127.0.0.1", port))
    threading.Thread(target=hang_up_on_all, args=[rival], daemon=True).start()
    with rival:
        wait_for(lambda: "Cannot listen" in processes.log_file("coordinator").read_text())
        wait_for(lambda: "to restart it. Its last words" in (s := status()) and f"{port}" in s)
    wait_for(lambda: "coordinator process ended, and was restarted" in status())
    assert processes.running().keys() == {"coordinator", "watchdog"}
    assert "the node2 process has ended" in cli("logs", "watchdog").stdout

    with (log := processes.log_file("coordinator")).open("ab") as file:
        file.write(b"x" * MAX_LOG_BYTES + b"\n")
    wait_for(lambda: log.stat().st_size < MAX_LOG_BYTES)
    assert b"listening at" in log.with_suffix(".log.1").read_bytes()

    os.kill(processes.pid("watchdog"), signal.SIGINT)
    wait_for(lambda: not processes.running())
    assert not cli.cluster.wanted
