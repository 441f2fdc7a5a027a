"""An old output stays until the new one is complete."""

import errno

import pytest

from kinect2_kde_unwrap import InputError
from kinect2_kde_unwrap.errors import InputWarning
from kinect2_kde_unwrap.outputs.files import new_folder


def write(path, text, meanwhile=lambda: None, **options):
    with new_folder(path, True, layout="calibration", **options) as folder:
        assert folder.name == path.name
        (folder / "calib_ir.yaml").write_text(text)
        meanwhile()


def contents(path):
    return sorted(each.read_text() for each in path.rglob("*.yaml"))


@pytest.mark.parametrize("keep", [False, True])
@pytest.mark.parametrize(
    ("error", "advice"),
    [(OSError(errno.ENOSPC, "full"), "free as much room.* MB"), (KeyboardInterrupt(), "replaced")],
)
def test_a_failed_replacement_leaves_the_old_output(tmp_path, error, advice, keep):
    def fail():
        raise error

    write(tmp_path, "old")
    with pytest.warns(InputWarning, match=advice), pytest.raises(type(error)):
        write(tmp_path, "half", fail, keep_unfinished=keep)
    assert contents(tmp_path) == ["half"] * keep + ["old"]
    write(tmp_path, "new")
    assert contents(tmp_path) == ["new"] and len(list(tmp_path.iterdir())) == 2


def test_a_file_that_is_added_during_the_replacement_stays(tmp_path):
    write(tmp_path, "old")
    with pytest.raises(InputError, match="changed meanwhile"):
        write(tmp_path, "new", lambda: (tmp_path / "mine.yaml").write_text("mine"))
    assert contents(tmp_path) == ["mine", "new", "old"]
