"""Copies a raw disk image or a snapshot into a new volume.

image     a file or block device, and the data in it
snapshot  the same for a snapshot of another volume
formats   files that are not raw images, and the commands that make one of them
extent    how long an image should be, by what it holds
copying   the operation that `create --from` runs
"""
