"""For tests that run a service and its clients on one loop, with real sockets."""

import asyncio

import uvloop

HERE = "127.0.0.1"


def run_in(loopback, work):
    async def checked():
        errors = []
        asyncio.get_running_loop().set_exception_handler(lambda _, error: errors.append(error))
        result = await asyncio.wait_for(work(), 60)
        assert not errors
        return result

    return loopback.inside("box", lambda: uvloop.run(checked()))


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


async def connect(port, client=1, **options):
    return await asyncio.open_connection(HERE, port, local_addr=(f"127.0.0.{client}", 0), **options)


def is_closed(reader):
    return reader.at_eof() or bool(reader.exception())
