"""The sets of disks that segments are stored on, which placement and repair use again.

Nothing stores them: they are the disks of the catalog's layouts. So they outlast a restart, all
coordinators come to know the same ones, and repair changes a group by moving its shards.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from coordinator.topology.layout import Layout

# In a cluster of up to this many disks, any two groups overlap or soon will. It cannot have many
# layouts, and gains nothing from keeping writes or moves together.
FEW_DISKS = 24

Group = tuple[str, ...]


class Groups:
    """It only grows, so one thread may read while another adds."""

    def __init__(self) -> None:
        self._by_members: dict[Group, Group] = {}
        self._by_disk: defaultdict[tuple[str, int], list[Group]] = defaultdict(list)

    def learn(self, layouts: Iterable[Layout]) -> None:
        for layout in layouts:
            if None not in layout.disks:
                self.add([disk for disk in layout.disks if disk])

    def add(self, disks: Sequence[str]) -> Group:
        """Returns the group, in the order that it was first seen in."""
        members = tuple(sorted(disks))
        if (group := self._by_members.get(members)) is None:
            group = self._by_members[members] = tuple(disks)
            for disk in group:
                self._by_disk[disk, len(group)].append(group)
        return group

    def of(self, disk: str, width: int) -> Sequence[Group]:
        return self._by_disk.get((disk, width), ())
