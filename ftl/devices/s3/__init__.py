"""A device on S3-compatible object storage.

Segments are written to a local spool (`spool`, `occupancy`), and go from there to the bucket as
immutable objects (`uploader`). The inventory names the objects that make up the device as of one
moment, and replacing it is both the commit and the fence (`inventory`, `root`). Objects are
encrypted on their way out, if the volume has a key (`cipher`, `encryption`). Reads may find their
data fetched already (`read_ahead`, `fetcher`). Only `client` knows botocore.
"""
