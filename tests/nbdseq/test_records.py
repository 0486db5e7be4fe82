"""The small files that a server and its commands keep in a volume's directory."""

from ftl.volume.directory import RECORDS, VolumeDirectory
from nbdseq.backup import settings as backup
from nbdseq.routine import settings as routine
from nbdseq.status import findings, history


def test_the_directory_knows_every_record_and_keeps_data_off_its_name(tmp_path):
    kinds = [each for part in (backup, routine, findings, history) for each in vars(part).values()]
    names = {each.FILE for each in kinds if isinstance(each, type) and hasattr(each, "FILE")}
    assert names == set(RECORDS)
    assert all(VolumeDirectory(tmp_path).is_metadata(tmp_path / name) for name in names)


def test_a_name_that_only_begins_like_the_damage_mark_is_free_for_data(tmp_path):
    assert not VolumeDirectory(tmp_path).is_metadata(tmp_path / "damaged-card.img")
