"""Continuous backup of a log volume to a folder or a bucket, and the ways back from there.

The target, as docs/internals/backup-format.md has it:

stores      a folder or a bucket, as named objects
target      what makes those a backup: its identity, its key, its owner and its list of points
points      a point's name, which says when it was made and what it depends on
objects     the bytes of a point: its header, its sections and their chunks
writing     makes those
chains      a point with all that it depends on, as one index
reading     a point as a disk, for mounts and repairs
versions    finds lost blocks in any point
restoring   a point into a new volume
verifying   reads all, and proves each point
times       times and durations as people type them

The server never touches the target. A process of its own does, and asks the server for blocks:

settings    what the volume's directory remembers
setup       the command's end of `backup set`, `now` and `off`
folders     what `set` makes sure of before it uses one
stopped     a command in place of the server
units       the sender's systemd unit
source      answers the sender from an open volume
agent       the server's part: starts the sender and tells it when
health      how it fares, for `info`
child       starts the sender's process
wire        what passes between the two
sender      that process
tenure      its right to the target
history     its work there, one point after another
rounds      how it makes one point
retention   which kind of point is due, and which ones may go
"""
