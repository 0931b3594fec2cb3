import numpy as np
import pytest

from rppg_jax.tables import read_table
from rppg_jax.tables.text import MAX_FILE_MB
from rppg_jax.utils.errors import InputError

MANIFEST = 'Video,Pulse File,Subject,Light\n"a, b.mp4",a.csv,007,dim; warm\n#2é.mp4,b.csv,8\n'


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "table.csv").write_text(text, encoding)
    return read_table(tmp_path / "table.csv", **options)


@pytest.mark.parametrize("title", ["", "My study\n", "My study,,,\n\n", "Study, May\n# note\n"])
@pytest.mark.parametrize("expect", [(), ("video",)])
def test_a_manifest_keeps_its_text(tmp_path, title, expect):
    table = read(tmp_path, title + MANIFEST, expect=expect)
    assert table.header == ("Video", "Pulse File", "Subject", "Light")
    assert table.texts("video") == ["a, b.mp4", "#2é.mp4"]
    assert table.texts("pulse_file") == ["a.csv", "b.csv"]
    assert table.texts("subject") == ["007", "8"]
    assert table.texts("light") == ["dim; warm", ""]


@pytest.mark.parametrize("title", ["", "My study\n"])
@pytest.mark.parametrize("mark", ",;\t")
def test_rows_may_leave_out_their_empty_last_cells(tmp_path, title, mark):
    text = "video,pulse,subject,light,lux\na.avi,a.csv,ann\nb.avi,b.csv,bo,lamp\n"
    table = read(tmp_path, title + text.replace(",", mark), expect=("video",))
    assert table.header == ("video", "pulse", "subject", "light", "lux")
    assert table.rows == [["a.avi", "a.csv", "ann", "", ""], ["b.avi", "b.csv", "bo", "lamp", ""]]


def test_text_in_an_unknown_code_page_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match=r"line 3: .* save the file as UTF-8"):
        read(tmp_path, MANIFEST, "cp1252").texts("video")


def test_a_missing_column_gets_the_nearest_name(tmp_path):
    with pytest.raises(InputError, match="did you mean 'Subject'"):
        read(tmp_path, MANIFEST).texts("subjet")


@pytest.mark.parametrize("cell", ["1,234.5", "1.234,5", "1 234,5", "1'234.5", "1.2345E3"])
def test_spellings_of_a_number(tmp_path, cell):
    assert read(tmp_path, f"a;b\n1;{cell}\n").numbers("b").tolist() == [1234.5]


def test_an_oversized_file_is_refused(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate((MAX_FILE_MB + 1) * 2**20)
    with pytest.raises(InputError, match=f"under {MAX_FILE_MB} MB"):
        read_table(tmp_path / "big.csv")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("labels/ubfc1/gtdump.xmp", {"delimiter": ","}),
        ("labels/ubfc2/subject1/ground_truth.txt", {}),
        ("labels/ubfc2/subject11/ground_truth.txt", {}),
        ("labels/vipl/time.txt", {}),
        ("labels/vipl/wave.csv", {"skiprows": 1}),
        ("recording/p001/v01/BVP.csv", {"delimiter": ",", "skiprows": 1}),
    ],
)
def test_real_label_files_read_as_numpy_reads_them(real_data, name, options):
    expected = np.loadtxt(real_data / name, ndmin=2, **options)
    np.testing.assert_array_equal(read_table(real_data / name).matrix(), expected)
