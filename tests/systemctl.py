"""Stand-ins for systemctl and loginctl, which need a booted systemd. They only note their calls.

tests/deploy/run-service tries the real ones.
"""

SCRIPT = """#!/bin/sh
echo "${0##*/} $*" >> "${0%/*}/calls"
case "$*" in *"${FAILING:-nothing}"*) echo refused >&2; exit 1; esac
"""


def stand_ins(folder):
    """Returns the folder, for the PATH. A call fails if it has the word in $FAILING."""
    folder.mkdir()
    for name in "systemctl", "loginctl":
        (folder / name).write_text(SCRIPT)
        (folder / name).chmod(0o755)
    return folder
