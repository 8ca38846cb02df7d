"""A node's own secret, which it holds in place of the cluster's.

It is an HMAC of the node's name under the cluster's secret, so a coordinator can work it out with
no catalog, and a node learns nothing of any other's. Calls in both directions are signed with it,
so one that a node has received is worth nothing at another node.
"""

import hmac
import re

from raidpoly.protocol.messages import Signer
from raidpoly.shards.packing import pack

LAUNCHED = -1
"""The generation of the nodes that `raidpoly up` starts, whose secrets no command prints.

Any other counts from 0, and grows each time that its node is removed.
"""

_FORM = re.compile(r"node\.(-1|[0-9]{1,9})\.[0-9a-f]{64}")


def node_secret(cluster_id: str, cluster_secret: str, node: str, generation: int) -> str:
    subject = pack(["raidpoly node secret 1", cluster_id, node, generation])
    return f"node.{generation}.{hmac.digest(cluster_secret.encode(), subject, 'sha256').hex()}"


def generation_of(secret: str) -> int | None:
    """None for the cluster's secret."""
    return int(match[1]) if (match := _FORM.fullmatch(secret)) else None


def is_issued(generation: int | None) -> bool:
    """Whether it is that of a token, whose holder is trusted with nothing but its own disks."""
    return generation is not None and generation != LAUNCHED


def node_signer(cluster_id: str, cluster_secret: str, node: str, generation: int | None) -> Signer:
    """For the calls to and from one node. With no generation, it holds the cluster's secret."""
    if generation is None:
        return Signer(cluster_id, cluster_secret)
    return Signer(cluster_id, node_secret(cluster_id, cluster_secret, node, generation))
