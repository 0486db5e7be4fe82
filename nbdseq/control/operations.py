"""Every operation that a server runs for a command. They are loaded before it lets clients in."""

from nbdseq.control.backup import BACK_UP, SET_BACKUP
from nbdseq.control.check import CHECK
from nbdseq.control.defrag import DEFRAG
from nbdseq.control.findings import NOTE_NAMES
from nbdseq.control.grow import GROW
from nbdseq.control.job import Operation
from nbdseq.control.overlay import LIST_STORED, MEASURE_OVERLAY
from nbdseq.control.reading import MEASURE, MEASURE_SECTOR, READ
from nbdseq.control.repair import REPAIR
from nbdseq.control.sectors import REMEMBER_SECTORS
from nbdseq.control.settings import SET
from nbdseq.control.snapshots import CREATE, DELETE, LIST, ROLL_BACK, SURVEY

OPERATIONS: tuple[Operation, ...] = (
    *(CHECK, DEFRAG, GROW, REPAIR, SET),
    *(BACK_UP, SET_BACKUP),
    *(MEASURE_OVERLAY, LIST_STORED, REMEMBER_SECTORS),
    *(MEASURE, MEASURE_SECTOR, READ, NOTE_NAMES),
    *(CREATE, DELETE, LIST, ROLL_BACK, SURVEY),
)
