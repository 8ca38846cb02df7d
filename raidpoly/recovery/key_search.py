"""Gets the cluster's key from what the disks hold of it, and believes none of them alone."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from raidpoly.shards.keys.cluster_key import KEY_BYTES, ClusterKey
from raidpoly.shards.keys.disk_key import DiskKey
from raidpoly.shards.keys.key_file import KeyUnavailableError, key_file_needed, wrong_key_file
from raidpoly.shards.keys.sharing import Point, agreeing, value_at
from raidpoly.wording import count_text

_Shares = dict[tuple[int, int], list[Point]]
"""By dealing and threshold."""


class FoundKey(NamedTuple):
    key: ClusterKey
    generation: int
    complete: bool
    """Whether plain records are to be ignored."""
    wraps: list[str]
    dealings: dict[int, list[Point]]
    """Each polynomial that could be worked out, by its values other than the key."""
    is_shared: bool


class KeySources(NamedTuple):
    """What a search has besides the disks."""

    known: FoundKey | None = None
    """From the catalog."""
    file_secret: bytes | None = None
    file_name: str | None = None


def find_key(held: Mapping[str, DiskKey], bare_disks: int, sources: KeySources) -> FoundKey | None:
    """None if nothing speaks of a key. `bare_disks` have records, and nothing of any key."""
    by_key: defaultdict[str, list[DiskKey]] = defaultdict(list)
    for disk_key in held.values():
        by_key[disk_key.key_id].append(disk_key)
    groups = sorted(by_key.values(), key=len, reverse=True)
    if sources.known:
        return _describe(sources.known.key, by_key[sources.known.key.id], sources.known)
    if sources.file_secret:
        key = _unwrap(groups, sources.file_secret, sources.file_name)
        return _describe(key, by_key[key.id], None)
    if not groups:
        return None
    _require_undisputed(groups)
    found = _describe(_combine(groups[0]), groups[0], None)
    # Otherwise one disk, with a key of its own making, could disown a plain cluster's records.
    return found._replace(complete=found.complete and len(groups[0]) > bare_disks)


def require_fitting_file(held: Collection[DiskKey], sources: KeySources) -> None:
    """A check before anything starts. It passes what only the catalog can judge."""
    wrapped = [disk_key for disk_key in held if disk_key.terms.wraps]
    if 2 * len(wrapped) <= len(held):
        return
    if sources.file_secret:
        _unwrap([wrapped], sources.file_secret, sources.file_name)
    elif not any(disk_key.shares for disk_key in wrapped):
        raise key_file_needed()


def _unwrap(groups: list[list[DiskKey]], file_secret: bytes, name: str | None) -> ClusterKey:
    for group in groups:
        for disk_key in group:
            if key := ClusterKey.unwrap(disk_key.key_id, disk_key.terms.wraps, file_secret):
                return key
    if any(disk_key.terms.wraps for group in groups for disk_key in group):
        raise wrong_key_file(name)
    raise KeyUnavailableError(
        f"{name or 'This'} is the wrong key file: none of these disks is encrypted under any. "
        "Nothing was changed. Leave out --key-file, or give the right disks."
    )


def _require_undisputed(groups: Sequence[list[DiskKey]]) -> None:
    """Fewer disks than a rival key's threshold may be the forgers, however many they are."""
    most = len(groups[0])
    for rival in groups[1:]:
        thresholds = [threshold for _, threshold in _shares_of(rival)]
        if len(rival) == most or (len(rival) > 1 and min(thresholds, default=0) > most):
            raise KeyUnavailableError(
                f"These disks disagree on the cluster's key: {most} have one, and {len(rival)} "
                "another. Nothing was changed. Compare the key_id in each raidpoly-key.json, and "
                "leave out the disks that are not to be trusted."
            )


def _combine(group: list[DiskKey]) -> ClusterKey:
    key_id, shares = group[0].key_id, _shares_of(group)
    for (_, threshold), points in sorted(shares.items(), key=lambda item: -len(item[1])):
        if chosen := _agreeing(key_id, points, threshold):
            return ClusterKey(value_at(0, chosen).to_bytes(KEY_BYTES))
    if not shares or 2 * sum(bool(disk_key.terms.wraps) for disk_key in group) > len(group):
        raise key_file_needed()
    (_, needed), points = max(shares.items(), key=lambda item: (len(item[1]), -item[0][1]))
    found = f"only {len(points)} of these {'has' if len(points) == 1 else 'have'} one"
    raise KeyUnavailableError(
        f"The cluster's key is split among its disks, and it takes the shares of "
        f"{count_text(needed, 'disk')} to give it back, but "
        f"{found if len(points) < needed else 'some of these shares are wrong'}. "
        "Without the key not even names can be read. Add more of the disks, and try again."
    )


def _describe(key: ClusterKey, group: list[DiskKey], known: FoundKey | None) -> FoundKey:
    """By the newest terms that the key proves."""
    proven = [disk_key for disk_key in group if disk_key.proof == key.prove(disk_key.terms)]
    terms = max((d.terms for d in proven), key=lambda terms: terms.generation, default=None)
    if known and (terms is None or terms.generation <= known.generation):
        return known
    newest = [disk_key for disk_key in proven if disk_key.terms == terms]
    current, dealings = _shares_of(newest), {}
    for (number, threshold), points in _shares_of(group).items():
        if (number, threshold) in current and (chosen := _agreeing(key.id, points, threshold)):
            dealings[number] = list(chosen[1:])
    return FoundKey(
        key=key,
        generation=terms.generation if terms else 0,
        complete=bool(terms and terms.complete),
        wraps=terms.wraps if terms else [],
        dealings=dealings,
        # A share is no proof, so a made-up one cannot bring a key file's cluster back to shares.
        is_shared=bool(dealings) or not (terms and terms.wraps),
    )


def _shares_of(group: list[DiskKey]) -> _Shares:
    shares: _Shares = defaultdict(list)
    for disk_key in group:
        for share in {share.dealing: share for share in disk_key.shares}.values():
            shares[share.dealing, share.threshold].append((share.x, int(share.y, 16)))
    return shares


def _agreeing(key_id: str, points: list[Point], threshold: int) -> Sequence[Point] | None:
    def is_key(value: int) -> bool:
        return value < 256**KEY_BYTES and ClusterKey(value.to_bytes(KEY_BYTES)).id == key_id

    return agreeing(points, threshold, is_key)
