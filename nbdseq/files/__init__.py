"""Says which files own the damaged ranges of a volume, mounted, served or stopped.

The file system is read as bytes, with its journal applied in memory. Asking the kernel would need
root and a mount, and a mounted file system that meets damage may turn read-only or shut down.

naming      the answer, and how a file's name becomes text
volumes     `name_files`: reads the volume, from its server if it has one
survey      from ranges to files, in any partition and file system
disk        reads that avoid the damage, and end on time
spans       sets of byte ranges
base        what the reader of a file system provides
ext4, jbd2, xfs, xfs_log, btrfs, btrfs_trees    those readers
"""

from nbdseq.files.naming import DamagedFile, Naming
from nbdseq.files.volumes import name_files

__all__ = ["DamagedFile", "Naming", "name_files"]
