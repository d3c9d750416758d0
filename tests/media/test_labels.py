import pytest
from hypothesis import given, strategies as st

from vadmux.errors import VadmuxError
from vadmux.media.labels import format_labels, read_label_file, read_labels

SPANS = [(0.5, 1.25), (2.0, 3.0)]
PLAIN = "0.5\t1.25\tspeech\n2.0\t3.0\tcafé, oui\n"
TURN = "SPEAKER {} 1 {} {} <NA> <NA> {} <NA> <NA>\n"


@pytest.fixture
def read(tmp_path):
    def written(content):
        path = tmp_path / "call.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_labels(path)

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


LONG_TEXTGRID = """File type = "ooTextFile"
Object class = "TextGrid"

xmin = 0
xmax = 4
tiers? <exists>
size = 3
item []:
    item [1]:
        class = "IntervalTier"
        name = "Zoë"
        xmin = 0
        xmax = 4
        intervals: size = 4
        intervals [1]:
            xmin = 0
            xmax = 0.5
            text = ""
        intervals [2]:
            xmin = 0.5
            xmax = 1.25
            text = "she said ""12"" times!
over 2 lines"
        intervals [3]:
            xmin = 1.25
            xmax = 2
            text = "sil"
        intervals [4]:
            xmin = 2
            xmax = 3
            text = "oui"
    item [2]:
        class = "TextTier"
        name = "bell"
        xmin = 0
        xmax = 4
        points: size = 1
        points [1]:
            number = 3.5
            mark = "ding"
    item [3]:
        class = "IntervalTier"
        name = "noise"
        xmin = 0
        xmax = 4
        intervals: size = 1
        intervals [1]:
            xmin = 0
            xmax = 4
            text = "a lorry"
"""
SHORT_TEXTGRID = (
    'File type = "ooTextFile"\nObject class = "TextGrid"\n\n0\n3\n<exists>\n1\n"IntervalTier"\n"silences"\n'
    '0\n3\n4\n0\n0.5\n"silent"\n0.5\n1.25\n"sounding"\n1.25\n2\n"silent"\n2\n3\n"sounding"\n'
)


@pytest.mark.parametrize(
    "content",
    [
        *(grid.encode(code) for grid in (LONG_TEXTGRID, SHORT_TEXTGRID) for code in ("utf-8", "utf-16")),
        "start,end,label\n0.5,1.25,speech\n1.25,2,Room tone\n2,3,speech\n",
        '\ufeffStart;End;Label\r\n0,5;1,25;speech\r\n;;\r\n2;3;"a; b"\r\n',
        'sep=,\n"Start","End"\n"0,5","1,25"\n"2","3"\n',
        '"0,5","1,25",speech\n2,3,speech\n',
        "Call of Monday\n\nid,label,end_time,start_time\n7,Ann,1.25,0.5\n8,noise,2,1.25\n9,Bo,3,2\n",
        'start,end,text\n0.5,1.25,"two\nlines"\n2,3,one\n',
        "start,duration\n0.5,0.75\n2,1\n",
        "start_ms,end_ms\n500,1250\n2000,3000\n",
        "Name\tStart\tDuration\tType\nAnn\t0:00.500\t0:00.750\tCue\nBo\t0:00:02.000\t0:01.000\tCue\n",
        "file,start,end\ncall.wav,0.5,1.25\nother.wav,5,6\ncall.wav,2,3\n",
        *(
            TURN.format(name, 0.5, 0.75, "A") + TURN.format(name, 2, 1, "A")
            for name in ("my call", "call 2", "take 1 2 3 final", "2024 06 01 12 30")
        ),
    ],
)
def test_labels_from_other_programs(read, content):
    assert read(content) == SPANS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LONG_TEXTGRID[:600], "ends early"),
        (SHORT_TEXTGRID.replace("3\n4\n", "3\n3\n"), "more labels follow"),
        ("start_sample,end_sample\n8000,16000\n", "not in samples"),
        ("start,end,label\n0,5,1,25,speech\n", "line 2: commas are both"),
        ('1,2,"a\nb"\n\n3,x,c\n', "line 4: expected a time"),
        ("0,5,1,25,speech\n", "line 1: commas are both"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(read, content, message):
    with pytest.raises(VadmuxError, match=message):
        read(content)


@pytest.mark.parametrize(
    "text",
    [
        "background noise",
        "Room tone",
        "NOISE_2",
        "<sil>",
        "street noise",
        "hold music",
        "nonSpeech",
        "[cough]",
    ],
)
def test_other_sounds_are_not_speech(read, text):
    assert read(f"0\t1\t{text}\n") == []


@pytest.mark.parametrize(
    "text", ["", "Ann", "speaker 2", "speech over noise", "turn the music down", "what's that noise", "Tony"]
)
def test_anything_else_is(read, text):
    assert read(f"0\t1\t{text}\n") == [(0, 1)]


@pytest.mark.parametrize(
    ("code_page", "speech", "other"),
    [
        ("cp1251", "Иван", "Фоновый шум"),
        ("cp1251", "речь", "нет речи"),
        ("cp1250", "řeč", "ticho"),
        ("cp932", "話者1", "非音声"),
        ("cp932", "表示ソース", "無音"),
        ("cp936", "我喜欢音乐", "背景噪音"),
        ("cp949", "화자 1", "배경 소음"),
        ("cp950", "語音", "靜音"),
        ("cp1252", "ação à “Zoë”, ¿sí? 5 €", "Geräusch"),
    ],
)
def test_windows_code_pages_read_as_unicode_does(tmp_path, code_page, speech, other):
    for encoding in code_page, "utf-8":
        (tmp_path / "a.txt").write_bytes(f"0\t1\t{other}\r\n1\t2\t{speech}\r\n".encode(encoding))
        labels = read_label_file(tmp_path / "a.txt")[""]
        assert (labels.spans, labels.texts) == ([(1, 2)], {other: False, speech: True})


@pytest.mark.parametrize(
    ("code_page", "text"),
    [
        *(
            ("cp1251", "Иван"),
            ("cp1251", "да"),
            ("koi8-r", "тишина"),
            ("cp866", "тишина"),
            ("cp1253", "σιωπή"),
        ),
        *(("cp932", "太郎"), ("euc-jp", "無音"), ("cp936", "男"), ("cp949", "철수"), ("cp950", "男")),
    ],
)
def test_a_code_page_that_cannot_be_told_is_named(read, code_page, text):
    with pytest.raises(VadmuxError, match=r"line 2: the text is not UTF-8.*code page"):
        read(f"0\t1\tspeech\r\n1\t2\t{text}\r\n".encode(code_page))
