"""The figures that are published. Their keys and metric names are an interface: add, never rename.

An entry here is all that a figure needs to reach the metrics, `info` and the status page. A figure
that a volume does not have is left out everywhere.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    #: Its name at the source and in JSON. One that ends in `bytes` or `seconds` is shown as such.
    key: str
    meaning: str
    #: Whether it only ever grows.
    is_counter: bool
    #: Its metric's name, without prefixes and `_total`, where the key will not do.
    metric: str = ""
    #: Set for a device's figure that people should see at a glance.
    label: str = ""


@dataclass(frozen=True)
class Group:
    title: str
    figures: tuple[Figure, ...]


def counter(key: str, meaning: str, *, metric: str = "", label: str = "") -> Figure:
    return Figure(key, meaning, True, metric, label)


def gauge(key: str, meaning: str, *, metric: str = "", label: str = "") -> Figure:
    return Figure(key, meaning, False, metric, label)


#: From `Engine.counters`. The volume keeps them over its life.
TOTALS = (
    counter("client_written_bytes", "Bytes written by clients"),
    counter("client_written_blocks", "Blocks that clients wrote, in whole or in part"),
    counter("absorbed_blocks", "Blocks overwritten before they reached the device"),
    counter("device_written_bytes", "Bytes sent to the data device"),
    counter("device_writes", "Writes sent to the data device"),
    counter("device_syncs", "Syncs of the data device"),
    counter("cleaner_read_bytes", "Bytes read by the cleaner"),
    counter("cleaner_moved_bytes", "Live bytes written again by the cleaner"),
    counter("cleaned_segments", "Segments emptied by the cleaner"),
    counter("throttled_seconds", "Time that writes were held back for the cleaner"),
    counter("wal_written_bytes", "Bytes appended to the WAL"),
    counter("wal_commits", "Commits to the WAL"),
    counter("checkpoint_written_bytes", "Bytes of map leaves written by checkpoints"),
    counter("checkpoints", "Finished checkpoints of the map"),
    counter("map_written_bytes", "Bytes written to the map's file"),
    counter("staging_written_bytes", "Bytes written to the staging file in the volume directory"),
    counter("checksum_failures", "Blocks that failed their checksum"),
    counter("healed_blocks", "Damaged blocks of the data device that parity has mended"),
    counter("restored_blocks", "Lost blocks that repair has brought back from the backup"),
    counter("lost_blocks", "Blocks that the cleaner or repair could not bring back"),
)

#: Worked out from the others.
DERIVED = (
    counter("host_written_bytes", "Bytes written to the data device, the map and staging"),
    gauge("compression_ratio", "Bytes of current data for each byte that it needs"),
)

#: From `Engine.gauges`, and recorded at each commit.
USAGE = (
    gauge("live_bytes", "Bytes of current data, before compression"),
    gauge("stored_bytes", "Bytes of the data area that the current data needs once compressed"),
    gauge("free_bytes", "Bytes in empty segments, the cleaner's reserve included"),
    gauge("scattered_share", "The share of the data that defrag would rewrite, by a sample"),
    gauge("erase_block_bytes", "The erase block that the log is written in whole multiples of"),
    gauge("snapshots", "Snapshots of the volume"),
    gauge("snapshot_bytes", "Bytes of the data area that only snapshots need"),
    gauge("parity_bytes", "Bytes of current data in segments that are written with parity"),
    gauge("retired_segments", "Segments that are no longer used, because they kept going bad"),
)

#: From `Engine.gauges`, and known only to a running server.
RUNNING = (
    gauge("recovery_seconds", "Time that opening and recovering the volume took"),
    gauge("staged_blocks", "Client blocks waiting in staging"),
    gauge("quarantined_segments", "Segments kept because the cleaner cannot read them in full"),
    gauge("space_used", "The share of what the data area can hold that is stored"),
    gauge("snapshots_deleting", "Deleted snapshots whose space is still being freed"),
    gauge("wal_bytes", "Size of the WAL"),
    gauge("map_cache_bytes", "Memory held by map leaves"),
    gauge("map_cache_limit_bytes", "Most memory allowed for map leaves"),
    gauge("map_cache_dirty_leaves", "Leaves changed since they were last saved"),
    counter("map_cache_loads", "Leaves loaded into the map cache"),
    counter("map_cache_evictions", "Leaves dropped from the map cache"),
    gauge("defrag_progress", "The share of the volume that the defrag under way has passed"),
    # These come from `check`, once it has run in this server.
    gauge("check_progress", "The share of the volume that the check under way has verified"),
    gauge("last_check_timestamp_seconds", "When the last check ended, in Unix time"),
    gauge("last_check_damaged_bytes", "Bytes that the last check found damaged or unreadable"),
    gauge("last_check_faults", "Faults that the last check found in the volume's own records"),
)

#: From `Device.counters`, by the name of the group.
DEVICE_GROUPS = {
    "nand": Group(
        "Flash",
        (
            counter("pages_received", "Pages sent to the flash device"),
            counter("pages_read", "Pages read from flash"),
            counter("pages_programmed", "Pages programmed"),
            counter("pages_moved", "Valid pages that the device programmed again"),
            counter("pages_wasted", "Pages skipped by in-place collection"),
            counter("erases", "Erases of erase blocks", label="Erases"),
            counter("switch_merges", "FAST's switch merges"),
            counter("partial_merges", "FAST's partial merges"),
            counter("full_merges", "FAST's full merges"),
            counter("migrations", "Wear-levelling moves"),
            counter("pages_migrated", "Pages moved by wear levelling"),
            counter("seconds", "Modelled busy time", metric="busy_seconds", label="Busy time"),
            gauge("write_amplification", "Pages programmed per page sent", label="Amplification"),
            gauge("wear_min", "Fewest erases of a good erase block", label="Least wear"),
            gauge("wear_max", "Most erases of a good erase block", label="Most wear"),
            gauge("bad_blocks", "Erase blocks that were bad from the factory"),
            gauge("worn_blocks", "Erase blocks at their endurance", label="Worn erase blocks"),
            gauge("worn_out", "1 once the flash takes no more writes"),
            gauge("map_bytes", "Mapping RAM that a controller would need", label="Mapping RAM"),
            gauge("pages_used", "Valid pages of a nameless device"),
            gauge("pending_migrations", "Moves that the host has not yet acknowledged"),
        ),
    ),
    "s3": Group(
        "Object storage",
        (
            gauge("upload_lag_seconds", "Age of the oldest change not in the bucket", label="Lag"),
            gauge("pending_bytes", "Bytes that only the spool holds", label="Not uploaded"),
            gauge("spool_bytes", "Size of the spool"),
            gauge("outage", "1 while a request to the store keeps failing"),
            counter("put_requests", "PUT requests to the store", label="PUTs"),
            counter("get_requests", "GET requests to the store", label="GETs"),
            counter("list_requests", "Requests for a page of a listing"),
            counter("delete_requests", "Requests to delete objects"),
            counter("failed_requests", "Requests to the store that failed", label="Failures"),
            counter("uploaded_bytes", "Bytes sent to the store", label="Uploaded"),
            counter("downloaded_bytes", "Bytes fetched from the store", label="Downloaded"),
            counter("deleted_objects", "Objects deleted"),
        ),
    ),
}

#: From the backup's `Agent.facts`.
BACKUP = (
    gauge("lag_seconds", "Age of the oldest change that the backup lacks"),
    gauge("every_seconds", "The interval between the backup's points"),
    gauge("last_success_timestamp_seconds", "When the backup was last up to date, in Unix time"),
    gauge("failing", "1 while the last try to back up has failed"),
    counter("failures", "Tries to back up that failed"),
    counter("points", "Points made"),
    counter("sent_bytes", "Bytes of those points"),
)

#: From `OpenCache.figures`, since the start. `CACHE_SECTION` is there in total and by section.
CACHE = (
    counter("misses", "Blocks that a read fetched from the data device"),
    counter("bypassed_blocks", "Blocks kept out of the cache by a rule or a sequential run"),
    counter("skipped_blocks", "Blocks not cached because the cache device was behind"),
    counter("rejected_blocks", "Cached blocks found stale or damaged"),
    counter("errors", "Failures of the cache device"),
    gauge("failed", "1 while the volume is served without its cache"),
    counter("erases", "Erases of the cache's emulated flash"),
    gauge("write_amplification", "Pages that the cache's emulated flash programmed per page sent"),
)
CACHE_SECTION = (
    gauge("capacity_bytes", "Room for blocks in the cache"),
    gauge("used_bytes", "Bytes of blocks in the cache"),
    counter("hits", "Blocks that a read found in the cache"),
    counter("evictions", "Extents evicted from the cache"),
    counter("written_bytes", "Bytes of extents written to the cache device"),
    counter("filled_bytes", "Bytes of blocks in those extents"),
    gauge("extent_fill", "The share of the written extents that held blocks"),
)
