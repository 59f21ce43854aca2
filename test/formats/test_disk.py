import errno
import os
import sqlite3

import pytest

from opcm_ros.formats.results.disk import DiskError, check_room, in_words, writing


def fill_a_database(path):
    database = sqlite3.connect(path)
    try:
        database.executescript(
            "pragma max_page_count = 4; create table t (x); insert into t values (zeroblob(99999))"
        )
    finally:
        database.close()


def fail_again_while_closing(_):
    try:
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))
    finally:
        raise RuntimeError("cannot close")


@pytest.mark.parametrize("write", [fill_a_database, fail_again_while_closing])
def test_a_full_disk_is_one_plain_message(tmp_path, write):
    message = r"^cannot write .*out: the disk at /.* is full"
    with pytest.raises(DiskError, match=message), writing(tmp_path / "out"):
        write(tmp_path / "out")


def test_other_errors_pass(tmp_path):
    with pytest.raises(FileNotFoundError), writing(tmp_path):
        (tmp_path / "missing").read_text()


def test_asking_for_room_leaves_the_file_as_it_was(tmp_path):
    (tmp_path / "f").write_text("precious")
    check_room(tmp_path / "f", 100_000)
    assert (tmp_path / "f").read_text() == "precious"


def test_sizes_in_words():
    said = [in_words(size) for size in (0, 1_440_000, 490e6, 2.5e12)]
    assert said == ["0.0 kB", "1.4 MB", "490 MB", "2.5 TB"]
