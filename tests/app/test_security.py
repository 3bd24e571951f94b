import asyncio
import re
import time
from datetime import UTC, datetime

import pytest

from forks import forked, mpcd
from mpcd.service.certificate import set_up_certificates
from mpcd.service.check import check
from mpcd.service.opcua import open_client
from mpcd.simulation.run import simulate
from mpcd.site.load import load_site
from mpcd_adapters.opcua.certificates import LIFETIME, der, pem, self_signed, thumbprint
from mpcd_adapters.opcua.client import OpcUaError
from mpcd_adapters.opcua.server import OpcUaServer, Variable
from mpcd_adapters.opcua.session import POLICIES
from mpcd_adapters.tables.hints import Hints
from mpcd_models.errors import InputError
from opcua_peers import PASSWORD, identity, secure_node_plc, security_keys
from servers import eventually, free_port, get, node_plc
from sites import SITE, write_site

TAGS = """
enable = "nsu=urn:test:plc;s=Enable"
heartbeat = "nsu=urn:test:plc;s=Beat"
[opcua.tanks]
tower = { node = "nsu=urn:test:plc;s=Level", unit = "m" }
[opcua.pumps]
P1 = { status = "nsu=urn:test:plc;s=P1", command = "nsu=urn:test:plc;s=P1" }
P2 = { status = "nsu=urn:test:plc;s=P2", command = "nsu=urn:test:plc;s=P2" }
"""
PLC = {
    name: {"type": "Int16", "value": 1, "writable": True}
    for name in ("Enable", "Beat", "Level", "P1", "P2")
}
LEVEL = "nsu=urn:test:plc;s=Level"
CONTROL = "[control]", '[control]\nmode = "control"'
REMOTE = "opc.tcp://scada.example:4840"  # only ever loaded, never connected to


def site_with(folder, endpoint, keys="", *edits, more=""):
    text = f'{SITE}\n[opcua]\nendpoint = "{endpoint}"\n{keys}{TAGS}{more}'
    return write_site(folder, *edits, text=text)


@pytest.fixture(scope="module")
def plc(tmp_path_factory):
    trusted = [identity("client").certificate], [identity("user").certificate]
    with secure_node_plc(tmp_path_factory.mktemp("plc"), PLC, *trusted) as server:
        yield server


@pytest.fixture
def keys(tmp_path, plc):
    lines = security_keys(tmp_path)
    own = plc.log.parent / "server/own/certs/certificate.pem"
    (tmp_path / "server.der").write_bytes(own.read_bytes())
    return lines


def talk(path):
    async def write():
        client = open_client(load_site(path), time.monotonic)
        try:
            return await client.write({LEVEL: 1})
        finally:
            await client.close()

    return asyncio.run(write())


def failures(path):
    return {found.subject: found.detail for found in check(load_site(path)) if not found.ok}


def certificate(path):
    setup = set_up_certificates(load_site(path))
    return "\n".join([*setup.done, *setup.steps])


def test_from_no_certificate_to_a_passed_check(tmp_path, plc):
    path = site_with(tmp_path, plc.endpoint)
    assert "demands security" in failures(path)["opcua.endpoint"]
    advice = mpcd("certificate", path).stdout
    made = {file: file.read_bytes() for file in tmp_path.glob("site-client.*")}
    assert (tmp_path / "site-client.key").stat().st_mode & 0o777 == 0o600

    keys = "".join(re.findall(r"(?m)^ +(\w+ = .*\n)", advice))
    (tmp_path / "login").write_text(PASSWORD + "\n")
    site_with(tmp_path, plc.endpoint, keys)
    assert "no anonymous login" in failures(path)["opcua.endpoint"]
    keys += 'username = "mpcd"\npassword = { file = "login" }'
    site_with(tmp_path, plc.endpoint, keys, CONTROL)
    refusal = failures(path)["opcua.endpoint"]
    assert "does not trust mpcd's certificate" in refusal
    assert re.search("thumbprint (\\w+)", advice)[1] in refusal

    store = plc.log.parent / "server"
    (rejected,) = (store / "rejected").iterdir()
    rejected.rename(store / "trusted/certs" / rejected.name)
    plc.change(reread=True)
    assert not failures(path)
    done = mpcd("check", path)
    assert done.returncode == 0 and "signed and encrypted" in done.stdout

    assert "shows the pinned certificate" in certificate(path)
    assert len(made) == 2 and made == {file: file.read_bytes() for file in made}


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ({"policies": ["Aes256_Sha256_RsaPss"]}, 0, 'security_policy = "Aes256_Sha256_RsaPss"'),
        ({"disableDiscovery": True}, 1, "only to clients that already have it"),
    ],
)
def test_certificate_on_a_strict_server_and_a_site_without_tags(tmp_path, options, status, words):
    with node_plc(tmp_path, {}, free_port(), password=PASSWORD, **options) as server:
        path = write_site(tmp_path, CONTROL, text=f'{SITE}[opcua]\nendpoint = "{server.endpoint}"')
        done = mpcd("certificate", path)
    assert done.returncode == status and words in done.stdout
    assert len(list(tmp_path.glob("server-*.der"))) == 1 - status


def test_a_fetched_certificate_never_replaces_the_pinned_one(tmp_path, plc):
    path = site_with(tmp_path, plc.endpoint, security_keys(tmp_path))
    (tmp_path / "client.der").unlink()
    assert "Compare the thumbprint" in certificate(path)
    assert (tmp_path / "client.key").read_bytes() == pem(identity("client").key)
    with pytest.raises(OpcUaError, match=f"{thumbprint(identity('plant').certificate)} is pinned"):
        talk(path)


@pytest.mark.parametrize("policy", POLICIES)
def test_each_policy_works(tmp_path, plc, keys, policy):
    assert talk(site_with(tmp_path, plc.endpoint, f'{keys}security_policy = "{policy}"')) == {}


def test_login_by_certificate(tmp_path, plc, keys):
    login = 'user_certificate = "user.der"\nuser_private_key = { file = "user.key" }'
    path = site_with(tmp_path, plc.endpoint, keys.partition("username")[0] + login)

    def log_in(user):
        (tmp_path / "user.der").write_bytes(der(user.certificate))
        (tmp_path / "user.key").write_bytes(pem(user.key))
        return talk(path)

    assert log_in(identity("user")) == {}
    with pytest.raises(OpcUaError, match="does not accept the user certificate"):
        log_in(identity("spare"))


def test_check_tries_both_endpoints_and_minds_the_dates(tmp_path, plc, keys):
    dead = f"opc.tcp://127.0.0.1:{free_port()}"
    old = self_signed(identity("spare").key, "old", datetime.now(UTC) - LIFETIME)
    (tmp_path / "old.der").write_bytes(der(old))
    spare = f'redundant_endpoint = "{dead}"\nredundant_server_certificate = "old.der"'
    failed = failures(site_with(tmp_path, plc.endpoint, keys + spare))
    assert "refused" in failed.pop("opcua.redundant_endpoint")
    assert "expired on" in failed.pop("opcua.redundant_server_certificate")
    assert failed == {}
    spare = f'redundant_endpoint = "{plc.endpoint}/spare"'
    path = site_with(tmp_path, plc.endpoint, keys + spare, ("s=Beat", "s=Bat"))
    assert "heartbeat: BadNodeIdUnknown" in failures(path)["opcua.redundant_endpoint"]


def test_check_finds_an_index_that_means_another_namespace_on_the_spare(tmp_path):
    urls = [f"opc.tcp://127.0.0.1:{free_port()}" for _ in range(2)]
    spare = f'redundant_endpoint = "{urls[1]}"'
    path = site_with(tmp_path, urls[0], spare, (LEVEL, "ns=2;s=Level"))

    def server(url, *spaces):
        state = {f"nsu={space};s={name}": 1 for space in spaces for name in PLC}
        return OpcUaServer(url, dict.fromkeys(state, Variable("tag")), lambda: state, print)

    async def checked():
        spaces = "urn:test:plc", "urn:test:other"
        async with server(urls[0], *spaces), server(urls[1], *reversed(spaces)):
            return await asyncio.to_thread(failures, path)

    (failure,) = asyncio.run(checked()).values()
    assert failure.endswith(
        "tanks.tower: its namespace has another index here, so write it with nsu="
    )


@pytest.mark.parametrize(
    "password, outcome", [(PASSWORD, "signed and encrypted"), ("wrong-horse-8", "wrong password")]
)
def test_credentials_reach_no_log_page_metric_or_record(tmp_path, plc, keys, password, outcome):
    (vault := tmp_path / "vault").mkdir()
    (tmp_path / "password").unlink()
    (vault / "password").write_text(password)
    key = (tmp_path / "client.key").rename(vault / "client.key").read_text()
    port, page, log, before = free_port(), free_port(), tmp_path / "run.log", len(plc.events())
    more = f'[metrics]\nlisten = "127.0.0.1:{port}"\n[status]\nlisten = "127.0.0.1:{page}"'
    path = site_with(tmp_path, plc.endpoint, keys.replace("{ file", "{ credential"), more=more)
    # A solver in the daemon's own process would swallow some of the log.
    with forked(["run", path], log, env={"CREDENTIALS_DIRECTORY": str(vault)}, prepare=None):
        eventually(lambda: outcome in log.read_text())
        served = get(f"http://127.0.0.1:{port}/metrics")
        for route in ("", "status.json", "healthz"):
            served += get(f"http://127.0.0.1:{page}/{route}")
    shown = b"".join([served.encode(), *(f.read_bytes() for f in tmp_path.glob("*.*"))])
    assert b"mpcd_connected" in shown and b"SQLite" in shown
    assert not any(secret.encode() in shown for secret in [password, *key.splitlines()[1:-2]])
    assert len([event for event in plc.events()[before:] if "login" in event]) == 1


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('server_certificate = "server.der"', "", "server_certificate: missing; certificate needs"),
        ('username = "mpcd"', "", "username: missing"),
        ('{ file = "password" }', f'"{PASSWORD}"', "password: keep secrets out"),
        ('{ file = "password" }', '{ env = "MPCD_UNSET" }', "password: .* MPCD_UNSET is not set"),
        ('{ file = "password" }', '{ credential = "a" }', "password: .* LoadCredential="),
        ('{ file = "password" }', '{ credential = "../a" }', "a name, not a path"),
        ('"client.key"', '"password"', "private_key: must be an RSA private key"),
        ('"client.der"', '"server.der"', "private_key: is not the key of that certificate"),
        ('"server.der"', '"client.key"', "server_certificate: .* is not a certificate"),
        ('"server.der"', '"absent.der"', "server_certificate: .* cannot be read"),
        ("username", 'security_policy = "Basic128Rsa15"\nusername', "must be 'Basic256Sha256'"),
    ],
)
def test_faulty_keys_are_named_without_their_secrets(tmp_path, monkeypatch, old, new, message):
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    path = site_with(tmp_path, REMOTE, security_keys(tmp_path), (old, new))
    with pytest.raises(InputError, match=message) as caught:
        open_client(load_site(path), time.monotonic)
    assert PASSWORD not in str(caught.value) and "MII" not in str(caught.value)


def test_beyond_loopback_control_and_passwords_need_security(tmp_path):
    def client(*arguments):
        return open_client(load_site(site_with(tmp_path, *arguments)), time.monotonic)

    local, spare = "opc.tcp://localhost:4840", f'redundant_endpoint = "{REMOTE}"\n'
    keys = security_keys(tmp_path)
    login = keys[keys.index("username") :] + "insecure_control = true\n"
    for endpoint, more, key in ((REMOTE, "", "endpoint"), (local, spare, "redundant_endpoint")):
        with pytest.raises(InputError, match=f"opcua.{key}: control .* insecure_control = true"):
            client(endpoint, more, CONTROL)
        with pytest.raises(InputError, match="password: would cross the network"):
            client(endpoint, more + login)
        client(endpoint, more)
        client(endpoint, more + "insecure_control = true", CONTROL)
        assert all(each.security for each in client(endpoint, more + keys, CONTROL).endpoints)
    assert PASSWORD not in repr(client(local, login, CONTROL).endpoints)


def test_simulate_says_why_it_cannot_be_the_pinned_server(tmp_path):
    path = site_with(tmp_path, f"opc.tcp://127.0.0.1:{free_port()}", security_keys(tmp_path))
    with pytest.raises(InputError, match="cannot pass for the pinned server"):
        simulate(path, None, None, None, (1, 1), Hints(), print)
