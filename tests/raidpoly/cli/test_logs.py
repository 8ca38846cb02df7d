import signal
import subprocess


def line(second, text):
    return f"2026-01-01T00:00:0{second}.000Z info {text}\n"


def test_logs_are_merged_by_time_escaped_and_followed_past_a_cut(cli):
    assert "raidpoly up" in cli("logs", status=1).stderr
    (folder := cli.home.log_directory).mkdir(parents=True)
    (folder / "node1.log.1").write_text(line(1, "a"))
    (folder / "node1.log").write_text(line(3, "c") + "    d\n")
    (folder / "node2.log").write_bytes((line(2, "b") + line(4, "\x1b[2J\r")).encode() + b"\xff\n")

    def last_words(*arguments):
        return [text.split()[-1] for text in cli("logs", *arguments).stdout.splitlines()]

    assert last_words() == [*"abcd", r"\x1b[2J\r", r"\xff"]
    assert last_words("node1", "-n", 2) == ["c", "d"]
    assert "node1, node2" in cli("logs", "../node1", status=2).stderr

    with cli.popen("logs", "-f", "-n1", stdout=subprocess.PIPE, text=True) as following:
        try:
            assert following.stdout.readline() == "node2  \\xff\n"
            (folder / "node1.log.1").write_text(line(3, "c") + "    d\n" + line(5, "e"))
            (folder / "node1.log").write_text(line(6, "f"))
            assert following.stdout.readline() == f"node1  {line(5, 'e')}"
            assert following.stdout.readline() == f"node1  {line(6, 'f')}"
            following.send_signal(signal.SIGINT)
            assert following.wait(30) == 0
        finally:
            following.kill()
