import asyncio
import logging
from datetime import UTC, datetime, timedelta

import pytest

from mpcd_adapters.opcua.certificates import LIFETIME, Identity, self_signed, thumbprint
from mpcd_adapters.opcua.client import OpcUaClient, OpcUaError
from mpcd_adapters.opcua.server import OpcUaServer, Variable
from mpcd_adapters.opcua.session import Endpoint, Password, Security
from opcua_peers import PASSWORD, Wire, identity, secure
from servers import free_port

TAG = "nsu=urn:plant;s=Tower.Level"


def plant(state):
    url = f"opc.tcp://127.0.0.1:{free_port()}"
    variables = {node: Variable("tag", writable=True) for node in state}
    return url, OpcUaServer(url, variables, lambda: state, state.__setitem__)


def secured(url, pinned="plant", password=PASSWORD, own=None):
    security = Security("Basic256Sha256", own or identity("client"), identity(pinned).certificate)
    return Endpoint(url, security, Password("mpcd", password))


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.02)


def client_tasks():
    return [t for t in asyncio.all_tasks() if "asyncua/client" in t.get_coro().cr_code.co_filename]


def test_attempts_back_off_to_one_a_minute():
    now, attempts = [0], set()

    async def talk():
        def hang_up(_, writer):
            attempts.add(now[0])
            writer.close()

        async with await asyncio.start_server(hang_up, "127.0.0.1", 0) as listener:
            url = f"opc.tcp://127.0.0.1:{listener.sockets[0].getsockname()[1]}"
            client = OpcUaClient(url, elapsed_s=lambda: now[0])
            for now[0] in range(200):
                with pytest.raises(OpcUaError, match=url):
                    await client.read([TAG])

    asyncio.run(talk())
    assert sorted(attempts) == [0, 1, 2, 4, 9, 19, 49, 109, 169]


def test_silence_is_an_error_that_leaves_nothing_behind():
    url, server = plant({TAG: 1})
    now = [0]

    async def talk():
        async with server, Wire(url) as wire:
            client = OpcUaClient(wire.endpoint, elapsed_s=lambda: now[0], timeout_s=0.5)
            for when in ("from the start", "during a request", "while idle"):
                wire.silent = True
                if when == "while idle":
                    await until(lambda: len(client_tasks()) < 3)  # asyncua's probe has given up
                with pytest.raises(OpcUaError, match="no answer"):
                    await client.read([TAG])
                assert not client.connected and not client_tasks()
                await until(lambda: not wire.open)
                wire.silent = False
                now[0] += 60
                assert await client.read([TAG]) == {TAG: 1}
                assert client_tasks()
            wire.silent = True
            await client.close()
            await until(lambda: not wire.open and not client_tasks())

    asyncio.run(talk())


def test_the_redundant_server_takes_over_with_its_own_certificate_and_namespaces():
    states = {TAG: 1}, {"nsu=urn:other;s=Tower.Level": 9, TAG: 2}
    (url, main), (spare_url, spare) = map(plant, states)
    secure(main), secure(spare, "spare")

    async def talk():
        async with main, Wire(url) as wire:
            client = OpcUaClient(secured(wire.endpoint), secured(spare_url, "spare"), timeout_s=1)
            async with spare:
                assert await client.read([TAG]) == {TAG: 1}
                wire.silent = True
                assert await client.read([TAG]) == {TAG: 2}
                wire.silent = False
                assert await client.write({TAG: 3}) == {}
            assert await client.read([TAG]) == {TAG: 1}
            await client.close()
        assert PASSWORD.encode() not in wire.heard and b"Tower.Level" not in wire.heard

    asyncio.run(talk())
    assert list(states[1].values()) == [9, 3]


def test_a_wrong_pin_sends_no_password_and_a_wrong_password_is_seldom_tried(monkeypatch):
    url, server = plant({TAG: 1})
    account, now = secure(server), [0]

    async def no_list(*_):
        raise ConnectionError

    async def talk():
        async with server:
            shown = thumbprint(identity("plant").certificate)
            with pytest.raises(OpcUaError, match=f"wrong server certificate: it shows {shown}"):
                await OpcUaClient(secured(url, "spare")).read([TAG])
            with monkeypatch.context() as patch:  # the pin holds without the list of offers too
                patch.setattr("mpcd_adapters.opcua.session._offers", no_list)
                with pytest.raises(OpcUaError):
                    await OpcUaClient(secured(url, "spare"), timeout_s=0.5).read([TAG])
            assert account.logins == []

            client = OpcUaClient(secured(url, password="new"), elapsed_s=lambda: now[0])
            for now[0] in range(0, 3600, 10):
                with pytest.raises(OpcUaError, match="wrong password"):
                    await client.read([TAG])
            assert account.logins == [False] * 3
            account.password, now[0] = "new", 7200
            assert await client.read([TAG]) == {TAG: 1}
            await client.close()

    asyncio.run(talk())


def test_weaker_security_is_never_taken():
    url, server = plant({TAG: 1})
    offers = "NoSecurity", "Basic256Sha256_Sign", "Aes128Sha256RsaOaep_SignAndEncrypt"
    account = secure(server, offers=offers)

    async def talk():
        async with server:
            with pytest.raises(OpcUaError, match=r"not offer .* without encryption, no security"):
                await OpcUaClient(secured(url)).read([TAG])

    asyncio.run(talk())
    assert account.logins == []


def test_a_certificate_near_its_end_is_logged_daily(caplog):
    key, now = identity("client").key, [0]
    old = self_signed(key, "old", datetime.now(UTC) - LIFETIME + timedelta(days=9))
    endpoint = secured(f"opc.tcp://127.0.0.1:{free_port()}", own=Identity(old, key))

    async def talk():
        client = OpcUaClient(endpoint, elapsed_s=lambda: now[0])
        for now[0] in range(0, 48 * 3600, 6 * 3600):
            with pytest.raises(OpcUaError, match="is the server running"):
                await client.read([TAG])

    with caplog.at_level(logging.WARNING, "mpcd_adapters"):
        asyncio.run(talk())
    assert caplog.text.count(f"{thumbprint(old)} of mpcd expires on") == 2
