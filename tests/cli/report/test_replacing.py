import pytest

from benchmarks.analysis.generated_run import generate_run
from raftlab.report.page import write_report
from raftlab_records.errors import InputError
from raftlab_records.result_folder import CHECKSUMS

pytestmark = pytest.mark.slow


def test_a_page_of_the_users_is_not_replaced(reported, tmp_path):
    (page := tmp_path / "index.html").write_text("<p>mine</p>")
    with pytest.raises(InputError, match=r"index\.html: raftlab has no record"):
        write_report(reported, out=page)
    assert list(tmp_path.iterdir()) == [page] and page.read_text() == "<p>mine</p>"


def test_a_report_without_checksums_is_replaced_unless_a_figure_was_edited(tmp_path):
    folder = tmp_path / "out"
    folder.mkdir()
    first, second = (generate_run(tmp_path / f"{n}", writes=n, trials=0) for n in (20, 30))
    before = write_report(first, out=folder).read_text()
    (folder / CHECKSUMS).unlink()
    figure = next(folder.glob("figures/*.svg"))
    drawn = figure.read_bytes()
    figure.write_bytes(drawn + b"<!-- mine -->")
    with pytest.raises(InputError, match=figure.name):
        write_report(second, out=folder)
    assert (folder / "report.html").read_text() == before
    figure.write_bytes(drawn)
    assert write_report(second, out=folder).read_text() != before
    assert figure.read_bytes() != drawn
