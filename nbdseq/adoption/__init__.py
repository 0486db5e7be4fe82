"""Moves a folder onto a volume that is mounted in its place at every boot, and back.

record    how far a move has got, which alone says where the folder's contents are
swap      exchanging the folder and its placeholder, and making that agree with the record
moves     the steps of `adopt` and `release`
fitness   which folders and volumes can be adopted
users     the processes that use a folder
trees     measuring, copying and comparing a folder's contents
sizing    how large the volume is, and whether there is room
volumes   making, mounting, setting up and removing it
units     its systemd unit
boot      the program that this unit runs
"""
