"""What a server does unasked, once `nbdseq set` has told it to: snapshots, checks and notices.

schedule    when snapshots are taken, and which of them stay
settings    what the volume's directory remembers, and `describe` for whoever shows that
ledger      those records for an open volume, and the time that they count
posting     one message to a URL
"""
