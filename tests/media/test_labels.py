import pytest
from hypothesis import given, strategies as st

from vadmux.errors import VadmuxError
from vadmux.media.labels import format_labels, read_labels

SPANS = [(0.5, 1.25), (2.0, 3.0)]
PLAIN = "0.5\t1.25\tspeech\n2.0\t3.0\tcafé, oui\n"
TURN = "SPEAKER {} 1 {} {} <NA> <NA> {} <NA> <NA>\n"


@pytest.fixture
def read(tmp_path):
    def written(content, **options):
        path = tmp_path / "call.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_labels(path, **options)

    return written


@pytest.mark.parametrize(
    "content",
    [
        format_labels(SPANS),
        *(PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(".", ","),
        PLAIN.replace("\t", "  "),
        PLAIN.replace("\t", ","),
        PLAIN.replace(".", ",").replace("\t", ";"),
        "Start (s)\tEnd\tLabel\n\n# checked\n" + PLAIN,
        "0.5\t1.25\t\n\\\t100.0\t3000.0\n2\t3",
        "2\t2.6\tb\n0.5\t1.25\ta\n1.5\t1.5\ta point\n2.4\t3\tc\n",
        "0\t0.5\tSilence\n1.25\t2\t[non-speech]\n" + PLAIN,
        "0\t0.5\t0\n0.5\t1.25\t1\n1.25\t2\t0\n2\t3\t1\n",
        ";; two talkers\nSPKR-INFO x 1 <NA> <NA> <NA> unknown A <NA>\nNON-SPEECH x 1 4 1 <NA> noise\n"
        + "".join(TURN.format("x", *turn) for turn in [(2, 0.7, "A"), (0.5, 0.75, "A"), (2.5, 0.5, "B")]),
        "".join(TURN.format(*turn, "A") for turn in [("call", 0.5, 0.75), ("other", 5, 1), ("call", 2, 1)]),
    ],
)
def test_labels_as_people_save_them(read, content):
    assert read(content) == SPANS


def test_an_empty_file_means_no_speech(read):
    assert read("") == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "4\tsoon\n", "line 3: expected a time in seconds, not 'soon'"),
        ("he said hello\n", "line 1: expected a time"),
        ("#REF!\t2\n", "not '#REF!'"),
        ("1\tnan\n", "expected a time"),
        ("3\t2\tspeech\n", "ends at 2 s, before it starts at 3 s"),
        ("3\n", "needs a start and an end"),
        ("SPEAKER call 1 3\n", "expected an RTTM line"),
        (
            TURN.format("a", 1, 1, "A") + TURN.format("b", 1, 1, "A"),
            "2 recordings, and none is called 'call'",
        ),
    ],
)
def test_a_fault_is_named_with_its_line(read, content, message):
    with pytest.raises(VadmuxError, match=message):
        read(content)


@given(text=st.text('0123456789.,;\t\n -"e\\'))
def test_any_text_gives_ordered_spans_or_a_clear_error(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.txt"
    path.write_text(text)
    try:
        edges = [time for span in read_labels(path) for time in span]
    except VadmuxError as error:
        assert "any.txt, line" in str(error)
    else:
        assert edges == sorted(set(edges))
