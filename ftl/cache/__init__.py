"""A persistent write-through cache on a fast device, looked up by logical block.

After "An Approach to Exploiting Hybrid File System Space Using NAND-Based SSD Storage Resources".

    engine, reader     the `Engine` around a volume's own; what is served, and from where
    fetcher            reads of the cache device that must wait
    streams, write buffer    spot long sequential runs; gather the rest into batches
    contents           all sections and their device: placing, writing, forgetting, failing
    mapping            which section a block goes to
    section            extents of one size, with their `bitmap`, `table` and `queue`
    index, directory   which block each place holds, in memory and on the device
    settings, format   what the user asks for, and where that lies on the device
    target             the file or block device, and what may be overwritten

Places on the cache device are counted in blocks. Nothing on that device is trusted, so nothing
written there is ordered with the volume's own writes.
"""
