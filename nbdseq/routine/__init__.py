"""What a server does unasked, once `nbdseq set` has told it to: snapshots, checks and notices.

schedule    when snapshots are taken, and which of them stay
settings    what the volume's directory remembers, and `describe` for whoever shows that
ledger      those records for an open volume, and the time that they count
routine     a server's part, which runs the chores:
chore       what they have in common
snapshots   takes and thins them
checks      checks and repairs
notices     tells of a verdict that has changed
posting     one message to a URL
"""
