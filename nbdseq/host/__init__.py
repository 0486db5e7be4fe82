"""Makes a volume a block device of this machine, and keeps it one while servers come and go.

The kernel talks to the server directly. A keeper process only watches, and mends the connection.

attachment, record   what the commands do, and what they remember under /run
filesystems, mounts  making and mounting a file system; unmounting, and who is in the way
programs             running the system's programs
keeping, keeper      the keeper's program, and its loop
servers, standing    the servers that it starts or hears from, and when it stands in for one
guard, shelf         who starts a new keeper after a kill, and where that finds what the last knew
succession           starting, reviving and ending a keeper, as a command does it
leftovers            the device and the server of a record, when no keeper sees to them
snapshot_keeper      the same for the read-only device of a snapshot
overlay_keeper       the same for a device that takes writes and forgets them
overlaying, overlays the program that serves such a device, and what others ask of it
freezing             holding a file system still while a snapshot is taken
custody              whether a new server still has every write that the last one acknowledged
kernel, loop         the device: Linux's NBD driver, or nbdfuse under a loop device
netlink, timer       requests to that driver, and how soon it sends unanswered ones again
dirty_pages          how much a device may have unwritten on a small machine
storage              the files that hold a volume's writes
fields, flusher      plain data between processes; keeping them clear of the device's writeback
line, reporter       messages between a server and the keeper, and the server's end of them
contents, promptness what a volume holds, and how fast its server is, as far as a device needs them

A server imports only the modules from `storage` on.
"""
