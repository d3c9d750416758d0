"""TLS for SIP: the node's own certificate, and the check of the certificates of those it connects to."""

import ssl
from typing import NamedTuple

from vadmux.errors import VadmuxError, setting
from vadmux.media.files import FileName, input_file


class TlsFiles(NamedTuple):
    """The PEM files of the node's certificate, of its key, and of the authorities that it trusts."""

    certificate: FileName | None = None
    key: FileName | None = None
    authorities: FileName | None = None

    def server_context(self) -> ssl.SSLContext:
        """Phones are not asked for certificates. They prove who they are by their passwords."""
        return self._with_certificate(ssl.create_default_context(ssl.Purpose.CLIENT_AUTH))

    def client_context(self) -> ssl.SSLContext:
        """It checks the server's chain and name, and shows the node's certificate to one that asks."""
        _require_readable(self.authorities)
        try:
            context = ssl.create_default_context(cafile=self.authorities and str(self.authorities))
        except ssl.SSLError:
            raise VadmuxError(f"{self.authorities} holds no PEM certificate") from None
        return self._with_certificate(context)

    def _with_certificate(self, context: ssl.SSLContext) -> ssl.SSLContext:
        def no_passphrase() -> str:
            raise VadmuxError(f"the key in {self.key or self.certificate} has a passphrase; remove it")

        context.minimum_version = ssl.TLSVersion.TLSv1_2
        if self.certificate:
            _require_readable(self.certificate, self.key)
            try:
                context.load_cert_chain(self.certificate, self.key, no_passphrase)
            except ssl.SSLError:
                where = self.key or f"it or in {setting('sip_tls_key')}"
                raise VadmuxError(
                    f"{self.certificate} must be a PEM certificate whose key is in {where}"
                ) from None
        return context


def _require_readable(*paths: FileName | None) -> None:
    for path in filter(None, paths):
        with input_file(path):
            pass
