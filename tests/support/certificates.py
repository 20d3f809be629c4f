"""A private authority, and certificates signed by it."""

from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM = serialization.Encoding.PEM


class Authority:
    def __init__(self, folder):
        self._folder = folder
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = x509.Name.from_rfc4514_string("CN=Test authority")
        self.file = folder / "authority.pem"
        self.file.write_bytes(self._sign(self._name, self._key, x509.BasicConstraints(True, None), 30))

    def issue(self, name, *, days_left=30, passphrase=None):
        """The files of a certificate for one host name, with its chain, and of its key."""
        key = ec.generate_private_key(ec.SECP256R1())
        subject, names = x509.Name.from_rfc4514_string(f"CN={name}"), x509.SubjectAlternativeName([x509.DNSName(name)])
        cert_file, key_file = self._folder / f"{name}.crt", self._folder / f"{name}.key"
        cert_file.write_bytes(self._sign(subject, key, names, days_left) + self.file.read_bytes())
        lock = serialization.BestAvailableEncryption(passphrase) if passphrase else serialization.NoEncryption()
        key_file.write_bytes(key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, lock))
        return cert_file, key_file

    def _sign(self, subject, key, extension, days_left):
        end = datetime.now(UTC) + timedelta(days=days_left)
        builder = x509.CertificateBuilder(
            self._name, subject, key.public_key(), x509.random_serial_number(), end - timedelta(days=90), end
        )
        return builder.add_extension(extension, critical=False).sign(self._key, hashes.SHA256()).public_bytes(PEM)
