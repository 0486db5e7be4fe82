"""Continuous backup of a log volume to a folder or a bucket, and the ways back from there.

The target, as docs/internals/backup-format.md has it:

stores      a folder or a bucket, as named objects
target      what makes those a backup: its identity, its key, its owner and its list of points
points      a point's name, which says when it was made and what it depends on
objects     the bytes of a point: its header, its sections and their chunks
writing     makes those
reading     a point as a disk, for mounts and repairs
restoring   a point into a new volume
verifying   reads all, and proves each point
times       times and durations as people type them

The server never touches the target. A process of its own does, and asks the server for blocks:

settings    what the volume's directory remembers
setup       the work of `backup set`
units       the sender's systemd unit
source      answers the sender from an open volume
agent       the server's part: starts the sender, tells it when, and knows how it fares
child       starts the sender's process
wire        what passes between the two
sender      that process
rounds      how it makes one point
retention   which kind of point is due, and which ones may go
"""
