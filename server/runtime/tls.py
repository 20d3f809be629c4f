"""The certificate that the user supplies for the web server and the embedded broker."""

import ssl
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key

from packwatch.server.errors import StartError
from packwatch.server.network import host_and_port, is_loopback, local_address
from packwatch.server.settings import Settings

MAX_FILE_BYTES = 1024 * 1024
# OpenSSL's X509_V_FLAG_NO_CHECK_TIME, for which Python has no name.
IGNORE_DATES = 0x200000


@dataclass(frozen=True)
class Certificate:
    """The server's own certificate, without the chain above it. It is public."""

    pem: str

    @classmethod
    def read(cls, file: Path) -> Self:
        return cls(_read_certificate(file).public_bytes(Encoding.PEM).decode())

    def pinned_context(self) -> ssl.SSLContext:
        """For the server's connections to itself: trusts just this certificate, whatever it names.

        Dates are ignored, so that readings keep being stored when the certificate runs out under a running server.
        """
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN | IGNORE_DATES
        context.load_verify_locations(cadata=self.pem)
        return context

    def name_for(self, host: str) -> str:
        """What others should call a server that listens on `host`, so that their check of the certificate passes."""
        extensions = x509.load_pem_x509_certificate(self.pem.encode()).extensions
        names = [
            str(name.value)
            for extension in extensions
            if isinstance(extension.value, x509.SubjectAlternativeName)
            for name in extension.value
            if isinstance(name, x509.DNSName | x509.IPAddress)
        ]
        reaching = [name for name in names if "*" not in name and is_loopback(name) == is_loopback(host)]
        return host if host in names or not reaching else reaching[0]


def certificate_of(settings: Settings) -> Certificate | None:
    return Certificate.read(settings.tls_cert) if settings.tls_cert else None


def web_url(settings: Settings) -> str:
    certificate = certificate_of(settings)
    scheme, host = ("https", certificate.name_for(settings.host)) if certificate else ("http", settings.host)
    return f"{scheme}://{host_and_port(local_address(host), settings.http_port)}"


def check_certificate(settings: Settings, now: datetime) -> None:
    """Name the fault now, instead of leaving it to a child's log or to every client's handshake."""
    cert_file, key_file = settings.tls_cert, settings.tls_key
    if cert_file is None or key_file is None:
        return
    certificate = _read_certificate(cert_file)
    try:
        key = load_pem_private_key(_read(key_file, "key"), password=None)
    except TypeError:
        raise StartError(
            f"the TLS key {key_file} is encrypted; make a copy without a passphrase: openssl pkey -in KEY -out COPY"
        ) from None
    except (ValueError, UnsupportedAlgorithm):
        raise StartError(f"the TLS key {key_file} holds no private key in PEM form") from None
    if key.public_key() != certificate.public_key():
        raise StartError(f"the TLS key {key_file} does not belong to the first certificate in {cert_file}")
    if now > (end := certificate.not_valid_after_utc):
        raise StartError(f"the TLS certificate {cert_file} expired on {end:%Y-%m-%d %H:%M} UTC; renew it")
    if now < (start := certificate.not_valid_before_utc):
        raise StartError(
            f"the TLS certificate {cert_file} is not valid before {start:%Y-%m-%d %H:%M} UTC; is the clock right?"
        )
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert_file, key_file)
    except ssl.SSLError as error:
        raise StartError(f"OpenSSL refuses the TLS certificate {cert_file}: {error.reason or error}") from None


def _read_certificate(file: Path) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificates(_read(file, "certificate"))[0]
    except ValueError:
        raise StartError(f"the TLS certificate {file} holds no certificate in PEM form") from None


def _read(file: Path, what: str) -> bytes:
    try:
        with file.open("rb") as stream:
            return stream.read(MAX_FILE_BYTES)
    except OSError as error:
        raise StartError(f"cannot read the TLS {what} {file}: {error.strerror}") from None
