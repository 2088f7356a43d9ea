"""Keeps the trains' names in the operator's own name server, by RFC 2136 with TSIG.

Only differences are sent, and what has been sent is remembered across restarts. So a ground router
never removes a name that it did not publish, and several can share a zone.
"""

import asyncio
import base64
import binascii
import logging
from itertools import islice

from dns import asyncquery, exception, rcode, tsig, update
from dns.name import Name

from trainrouterd.config import models
from trainrouterd.config.textfile import read_text
from trainrouterd.errors import SettingError, UserError
from trainrouterd.ground.fleet import Fleet
from trainrouterd.ground.store import Store

log = logging.getLogger(__name__)

BATCH = 200
PAUSE_S = 0.2  # so that a fleet's worth of changes goes in a few updates
RETRY_S = 2.0
PATIENCE_S = 5.0


def read_key(settings: models.Publish) -> tsig.Key:
    try:
        secret = base64.b64decode(read_text(settings.key_file, most_mib=1).strip(), validate=True)
    except UserError as error:
        raise SettingError(("dns", "publish", "key_file"), str(error)) from None
    except (binascii.Error, ValueError):
        secret = b""
    if not secret:
        raise SettingError(
            ("dns", "publish", "key_file"),
            "it must hold just the secret, in Base64; `openssl rand -base64 32` makes one",
        )
    return tsig.Key(settings.key_name, secret, tsig.HMAC_SHA256)


async def keep_published(settings: models.Dns, key: tsig.Key, fleet: Fleet, store: Store) -> None:
    assert settings.publish
    changed, published, server = asyncio.Event(), store.published(), settings.publish.server
    fleet.on_change = changed.set
    while True:
        changed.clear()
        wanted = {str(Name(labels)): str(address) for labels, address in fleet.names().items()}
        differing = (n for n in [*published, *wanted] if published.get(n) != wanted.get(n))
        changes = {name: wanted.get(name) for name in islice(differing, BATCH)}
        if not changes:
            await changed.wait()
            await asyncio.sleep(PAUSE_S)
            continue

        request = update.UpdateMessage(settings.zone, keyring=key)
        for name, address in changes.items():
            if address:
                request.replace(name, round(settings.ttl), "A", address)
            else:
                request.delete(name, "A")
        try:
            sending = asyncquery.tcp(request, str(server.address), port=server.port)
            if code := (await asyncio.wait_for(sending, PATIENCE_S)).rcode():
                raise UserError(
                    f"it says {rcode.to_text(code)}; does it let this key update the zone?"
                )
            store.note_published(changes)
        except (OSError, EOFError, exception.DNSException, UserError) as error:
            log.warning("cannot publish names to %s: %s", server, str(error) or "no answer")
            await asyncio.sleep(RETRY_S)
            continue
        published = store.published()
