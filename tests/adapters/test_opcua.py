import asyncio
from itertools import count

import pytest

from mpcd_adapters.opcua.client import OpcUaClient, OpcUaError
from mpcd_adapters.opcua.server import OpcUaServer, Variable
from mpcd_adapters.tag_values import Bad
from servers import free_port

TAGS = {
    "bool": {"type": "Boolean", "value": False, "writable": True},
    "int": {"type": "Int16", "value": 7, "writable": True},
    "float": {"type": "Float", "value": 1.5, "writable": True},
    "stamped": {"type": "Byte", "value": 0, "writable": True, "needsTimestamp": True},
    "forgetful": {"type": "Int16", "value": 0, "writable": True, "forgetful": True},
    "locked": {"type": "Int16", "value": 0},
    "doubtful": {"type": "Float", "value": 3, "status": "UncertainLastUsableValue"},
    "text": {"type": "String", "value": "high"},
}


def node(name):
    return f"nsu=urn:test:plc;s={name}"


def test_reads_and_writes_on_a_strict_server(node_plc):
    plc = node_plc(TAGS)

    async def talk():
        client = OpcUaClient(plc.endpoint, read_back_s=0.01)
        names = ["bool", "int", "float", "doubtful", "text", "absent"]
        values = await client.read([*map(node, names), "nsu=urn:elsewhere;s=int", "ns=3;s=int"])
        assert list(values.values()) == [
            *(0, 7, 1.5),
            Bad("UncertainLastUsableValue"),
            "high",
            *[Bad("BadNodeIdUnknown")] * 2,
            7,
        ]
        assert list((await client.writable([node("int"), node("locked")])).values()) == [
            True,
            False,
        ]

        wanted = {"bool": 1, "int": 2, "float": 0.7, "stamped": 1, "forgetful": 1, "locked": 1}
        assert await client.write(
            {node(name): v for name, v in (wanted | {"absent": 1}).items()}
        ) == {
            node("forgetful"): Bad("reads back as 0"),
            node("locked"): Bad("BadNotWritable"),
            node("absent"): Bad("BadNodeIdUnknown"),
        }
        assert await client.write({node("stamped"): 2}) == {}
        await client.close()

    asyncio.run(talk())
    writes = [(w["tag"], w["type"], w["status"]) for w in plc.writes()]
    assert {
        ("bool", "Boolean", "Good"),
        ("int", "Int16", "Good"),
        ("float", "Float", "Good"),
    } < set(writes)
    assert [w[2] for w in writes if w[0] == "stamped"] == ["BadWriteNotSupported", "Good", "Good"]


def test_a_value_too_large_for_its_tag_fails_alone(node_plc):
    plc = node_plc(TAGS)

    async def talk():
        client = OpcUaClient(plc.endpoint)
        assert await client.write({node("int"): 40000, node("bool"): 1}) == {
            node("int"): Bad("40000 does not fit its type, Int16")
        }
        await client.close()

    asyncio.run(talk())
    assert [write["tag"] for write in plc.writes()] == ["bool"]


def test_the_client_comes_back_after_the_server_does():
    state, endpoint = {node("int"): 7}, f"opc.tcp://127.0.0.1:{free_port()}"
    server = OpcUaServer(endpoint, {node("int"): Variable("int")}, lambda: state, state.__setitem__)

    async def talk():
        client = OpcUaClient(endpoint, elapsed_s=count(step=60).__next__)  # no pause holds it back
        async with server:
            await client.read([node("int")])
        with pytest.raises(OpcUaError, match=endpoint):
            await client.read([node("int")])
        assert not client.connected
        state[node("int")] = 8
        async with server:
            assert await client.read([node("int")]) == {node("int"): 8}
            await client.close()

    asyncio.run(talk())


def test_the_simulated_server_shows_failed_sensors_and_refuses_single_writes():
    level, one, two = map(node, ["level", "one", "two"])
    state, locked = {level: None, one: 0, two: 0}, {one}
    variables = {name: Variable(name, writable=name != level) for name in state}
    endpoint = f"opc.tcp://127.0.0.1:{free_port()}"

    async def talk():
        client = OpcUaClient(endpoint)
        async with OpcUaServer(
            endpoint, variables, lambda: state, state.__setitem__, locked.__contains__
        ):
            assert await client.read([level]) == {level: Bad("BadSensorFailure")}
            state[level] = 2.5
            assert await client.write({one: 1, two: 1}) == {one: Bad("BadUserAccessDenied")}
            assert await client.read(list(state)) == state == {level: 2.5, one: 0, two: 1}
            locked.clear()
            assert await client.write({one: 1}) == {}
            await client.close()

    asyncio.run(talk())
