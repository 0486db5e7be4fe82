"""An owner's questions about a volume, answered once for the command, the page and the notices.

findings   the damage that is known and the last check, as the volume's directory remembers them
tracker    keeps those true while the volume is open
history    what was written and healed, day by day
card       the disk under the volume: its room, its writes and its wear
mounting   the file system on the volume
summary    all of that as plain data, which `status --json` prints
verdict    what the summary means, and the command that helps
wording    the summary in words
watch      a server's part
namer      the process in which it has damaged files named
asking     a command's part
noting     how a command adds to the findings
machine    the volumes that this machine has
"""
