"""The crypto lines of SDP."""

import base64

import pytest

from vadmux import VadmuxError
from vadmux.rtp.sdes import CryptoAttribute, SrtpKeys

KEY = bytes(range(30))
INLINE = "inline:" + base64.b64encode(KEY).decode()
LINE = f"7 AES_CM_128_HMAC_SHA1_32 {INLINE}"


@pytest.mark.parametrize(
    ("line", "mki"),
    [
        (LINE, b""),
        (f"a=crypto:{LINE}\r\n", b""),
        (f"{LINE}|2^31", b""),
        (f"{LINE}|1048576 WSH=128 -VENDOR=1", b""),
        (f"{LINE}|2^20|1:4", b"\0\0\0\1"),
        (f"{LINE}|258:2", b"\1\2"),
        (LINE.replace("AES_CM", "aes_cm").replace(" ", "\t "), b""),
    ],
)
def test_the_usual_forms_are_read_and_written_back(line, mki):
    crypto = CryptoAttribute.parse(line)
    assert (
        crypto
        == CryptoAttribute(7, "AES_CM_128_HMAC_SHA1_32", KEY, mki)
        == CryptoAttribute.parse(str(crypto))
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "needs a tag"),
        (f"1 AEAD_AES_256_GCM {INLINE}", "not AEAD_AES_256_GCM"),
        (LINE[:-4], "30 bytes"),
        (f"{LINE}AAAA", "30 bytes"),
        (f"{LINE}|1:4;{INLINE}|2:4", "only one master key"),
        (f"{LINE}|256:1", "MKI"),
        (f"{LINE}|1:129", "MKI"),
        (f"{LINE} UNENCRYPTED_SRTCP", "UNENCRYPTED_SRTCP is not supported"),
        (f"{LINE} KDR=10", "KDR is not supported"),
    ],
)
def test_what_cannot_be_honoured_is_declined_without_showing_the_key(line, cause):
    with pytest.raises(VadmuxError, match=cause) as refusal:
        CryptoAttribute.parse(line)
    assert INLINE[7:20] not in str(refusal.value)


@pytest.mark.parametrize(("lines", "cause"), [(LINE, "two crypto lines"), ((f"{LINE}|1:4", LINE), "no MKI")])
def test_a_leg_needs_two_lines_and_sends_no_mki(lines, cause):
    with pytest.raises(VadmuxError, match=cause):
        SrtpKeys.parse(lines)


def test_each_new_key_is_different():
    assert CryptoAttribute.generate().key != CryptoAttribute.generate().key
