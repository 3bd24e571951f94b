"""Searching a server's tags, and mapping a site's by naming patterns."""

import asyncio
import fnmatch
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from mpcd.service.opcua import open_client
from mpcd.site.connection import check_endpoint
from mpcd.site.load import load_unmapped
from mpcd.site.site import Site
from mpcd_adapters.opcua.browsing import ServerTag, described, tags_under
from mpcd_adapters.opcua.client import OpcUaClient, OpcUaError
from mpcd_models.errors import InputError

_Key = TypeVar("_Key")
_SEPARATORS = str.maketrans("/\\", "..")


def connect(target: str, endpoint: str | None) -> tuple[Site | None, OpcUaClient]:
    """`target` is a site file, whose login counts, or a server's address."""
    if "://" not in target:
        site = load_unmapped(Path(target), endpoint)
        if not site.file.opcua:
            raise InputError(f"{target}: opcua: missing; name the server with --endpoint")
        return site, open_client(site)
    try:
        return None, OpcUaClient(check_endpoint(target))
    except InputError as error:
        raise InputError(f"{target}: {error}") from None


def chosen_tags(
    client: OpcUaClient, under: str, choose: Callable[[list[ServerTag]], dict[_Key, ServerTag]]
) -> dict[_Key, ServerTag]:
    """List the tags under a path, and read those that `choose` picks. Nothing is written."""

    async def ask() -> dict[_Key, ServerTag]:
        try:
            async with client.session() as session:
                chosen = choose(await tags_under(session, under.translate(_SEPARATORS)))
                return dict(zip(chosen, await described(session, [*chosen.values()]), strict=True))
        except OpcUaError as error:
            raise InputError(str(error)) from None
        finally:
            await client.close()

    return asyncio.run(ask())


def names_of(tag: ServerTag) -> list[str]:
    """A tag's path, and the text of its node id if it has one."""
    texts = (text for text in (tag.path, tag.id.Identifier) if isinstance(text, str))
    return [as_path(text) for text in texts]


def as_path(text: str) -> str:
    """A name with dots between its parts, and without the quotes that Siemens puts around them."""
    return text.translate(_SEPARATORS).replace('"', "")


def search(client: OpcUaClient, under: str, words: Sequence[str]) -> list[ServerTag]:
    """The tags that have all of these in a name. `*` stands for any text."""
    literal = (as_path(word).replace("[", "[[]") for word in words)
    patterns = [re.compile(fnmatch.translate(f"*{word}*"), re.IGNORECASE) for word in literal]

    def matching(tags: list[ServerTag]) -> dict[str, ServerTag]:
        return {t.node: t for t in tags if all(any(map(p.match, names_of(t))) for p in patterns)}

    return list(chosen_tags(client, under, matching).values())
