import pytest

import vadmux
from testbed.sounds import phrase


@pytest.mark.parametrize(
    ("arguments", "idle"),
    [
        (
            "simulate a.wav --burst-ms 10 --outage 900:1 --data-floor-kbps 6",
            "--data-floor-kbps --burst-ms --outage",
        ),
        ("simulate a.wav --burst-ms 5 --burst-rate 1 --outage 0.5:0.1 --hangover-ms 50", ""),
        ("encode a.wav --detector always --hangover-ms 50", "--hangover-ms"),
    ],
)
def test_an_option_that_changes_nothing_is_named(cli, tmp_path, monkeypatch, arguments, idle):
    monkeypatch.chdir(tmp_path)
    vadmux.write_wav("a.wav", phrase())
    status, _, error = cli(*arguments.split(), "-o", "out.wav")
    assert (status, [line.split()[2] for line in error.splitlines()]) == (0, idle.split())
