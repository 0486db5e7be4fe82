"""Runs a command's work on a volume, in its server if it has one and in the command if not.

job         what an operation is, and what it is given to work with
operations  the table of them
caller      the command's end: finds the server, or else opens the volume
desk        the server's end, behind the owner-only socket
messages    what passes between the two
unchanging  reading a snapshot, or a read-only volume, from its server
"""
