"""Ways to damage shards."""


def scatter(generator, shards, error_counts):
    """Copies of the shards, with error_counts[c] wrong bytes at random places in column c."""
    damaged = [None if shard is None else bytearray(shard) for shard in shards]
    present = [shard for shard in damaged if shard is not None]
    for column, count in enumerate(error_counts):
        for shard in generator.sample(present, count):
            shard[column] ^= generator.randrange(1, 256)
    return [None if shard is None else bytes(shard) for shard in damaged]


def erase(shards, indices):
    return [None if index in indices else shard for index, shard in enumerate(shards)]
