"""Hosted models are reached over TLS, so that is tried too, with an authority made here."""

import ssl
import subprocess

import pytest

from backtrail import BacktrailError, complete
from tests.support.endpoint import Endpoint, Say


@pytest.mark.parametrize("wire", ["litellm", "direct"])
def test_a_certificate_is_checked(wire, tmp_path, monkeypatch):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=loopback"]
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run(["openssl", *request, *names], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    endpoint = Endpoint([Say("Private.")])
    endpoint.socket = context.wrap_socket(endpoint.socket, server_side=True)
    settings = {"model": "openai/scripted", "base_url": endpoint.url.replace("http:", "https:")}

    with endpoint:
        with pytest.raises(BacktrailError, match="certificate"):
            complete("Hello", wire=wire, **settings)
        assert not endpoint.requests
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        assert complete("Hello", wire=wire, **settings).text == "Private."
