"""Starts and stops in the form that each pump takes them: maintained, pulsed or self-clearing."""

import asyncio
from collections.abc import Iterable, Mapping

from mpcd.site.tags import Command, CommandTags
from mpcd_adapters.opcua.client import OpcUaClient, OpcUaError
from mpcd_adapters.tag_values import Bad, Bits, Setpoint

Writes = Iterable[tuple[str, str, Setpoint]]
"""Each write has a name, such as its pump's, a node and a value."""
NOT_TAKEN = "the PLC has not cleared the command, so it is withdrawn"


async def send(client: OpcUaClient, writes: Writes, read_back: bool = True) -> dict[str, str]:
    """Write, and return the reason for each name that failed. Bits of a word go together."""
    writes, by_node = list(writes), dict[str, Setpoint]()
    for _, node, value in writes:
        other = by_node.get(node)
        if isinstance(other, Bits) and isinstance(value, Bits):
            value = other | value
        by_node[node] = value
    try:
        failed = await client.write(by_node, read_back) if writes else {}
    except OpcUaError as error:
        return {name: str(error) for name, _, _ in writes}
    return {name: failed[node].reason for name, node, _ in writes if node in failed}


async def command(
    client: OpcUaClient,
    links: Mapping[str, CommandTags],
    settings: Mapping[str, float],
    pulse_s: float,
) -> dict[str, str]:
    """Start or stop each link in the form that it takes. Returns the reason for each failure."""
    commands = {k: own for k, s in settings.items() if (own := links[k].command_for(s))}
    momentary = {name: own for name, own in commands.items() if own.at_rest is not None}
    kept = ((k, own.tag.node, own.value) for k, own in commands.items() if k not in momentary)
    failed = await send(client, kept)
    try:
        failed |= await _clear(client, {name: links[name] for name in momentary})
        due = {name: own for name, own in momentary.items() if name not in failed}
        pulses = {name: own for name, own in due.items() if not own.tag.self_clearing}
        failed |= await _pulse(client, pulses, pulse_s)
        # They may share a word, so each waits until the last has been taken.
        for name in (name for name, own in due.items() if own.tag.self_clearing):
            failed |= await _hand_over(client, name, due[name], pulse_s)
    except OpcUaError as error:
        return dict.fromkeys(momentary, str(error)) | failed
    return failed


def _at_rest(commands: Iterable[tuple[str, Command]]) -> Writes:
    return ((name, own.tag.node, own.at_rest) for name, own in commands if own.at_rest is not None)


async def _clear(client: OpcUaClient, links: Mapping[str, CommandTags]) -> dict[str, str]:
    """Reset any pulse that was left on. It would give no new edge, or block the opposite one."""
    both = [(k, own) for k, link in links.items() for s in (0, 1) if (own := link.command_for(s))]
    values = await client.read(list(dict.fromkeys(own.tag.node for _, own in both)))
    left_on = (
        (name, own)
        for name, own in both
        if not isinstance(raw := values[own.tag.node], Bad) and own.shows_in(raw)
    )
    return await send(client, _at_rest(left_on))


async def _pulse(
    client: OpcUaClient, commands: Mapping[str, Command], pulse_s: float
) -> dict[str, str]:
    failed = await send(client, ((k, own.tag.node, own.value) for k, own in commands.items()))
    await asyncio.sleep(pulse_s if commands else 0)
    return await send(client, _at_rest(commands.items())) | failed


async def _hand_over(
    client: OpcUaClient, name: str, command: Command, pulse_s: float
) -> dict[str, str]:
    """Send a self-clearing command. It is not read back, since the PLC may clear it at once."""
    node = command.tag.node
    if failed := await send(client, [(name, node, command.value)], read_back=False):
        return failed
    await asyncio.sleep(pulse_s)
    if not await client.wait_until([node], lambda _, raw: not command.shows_in(raw)):
        return {}
    return {name: NOT_TAKEN} | await send(client, _at_rest([(name, command)]))
