"""One client of HTTP, the control socket or the directory must leave room for the others."""

import asyncio
import json
import logging
import ssl
import subprocess
from contextlib import suppress
from types import SimpleNamespace

import pytest

from tests.system.sockets import HERE, connect, is_closed, run_in, until
from trainrouterd.api import calls, client, http, server, subscription
from trainrouterd.api.handlers import Handlers
from trainrouterd.config.values import socket_address
from trainrouterd.errors import UserError
from trainrouterd.system import listener

PORT, TOKEN, PLACES = 4783, "0123456789abcdef", 8
BEARER = f"Authorization: Bearer {TOKEN}\r\n"


@pytest.fixture(autouse=True)
def few_places(monkeypatch):
    monkeypatch.setattr(http, "MAX_CONNECTIONS", PLACES)
    monkeypatch.setattr(server, "MAX_CONNECTIONS", PLACES)
    monkeypatch.setattr(subscription, "MAX_SUBSCRIBERS", PLACES)


@pytest.fixture
def api():
    async def wait(_):
        api.waiting += 1
        await asyncio.Event().wait()

    async def count(_, upload):
        return sum([chunk.count(b"x") async for chunk in upload.chunks])

    api = Handlers(topics={"about": lambda: "here"}, actions={"echo": lambda body: body})
    api.calls["GET /v1/wait"] = calls.Call("GET /v1/wait", "", calls.Options, wait, None)
    api.calls["POST /v1/count"] = calls.Call("POST /v1/count", "", calls.Options, count, int, "in")
    api.subscriptions["formation"] = subscription.Subscription(lambda: "train")
    api.waiting = 0
    return api


@pytest.fixture
def served(loopback, api):
    def run(work, tls=None):
        async def whole():
            secrets = SimpleNamespace(token=TOKEN, tls=tls)
            async with http.serving(socket_address(f"{HERE}:{PORT}"), secrets, api):
                return await work()

        return run_in(loopback, whole)

    return run


def head(route="GET /v1/about", headers=BEARER):
    return f"{route} HTTP/1.1\r\nHost: box\r\n{headers}\r\n".encode()


async def answer(reader):
    lines = (await reader.readuntil(b"\r\n\r\n")).decode().lower()
    size = lines.partition("content-length: ")[2].partition("\r")[0]
    return int(lines.split()[1]), await reader.readexactly(int(size or 0))


async def ask(connection, request=None):
    connection[1].write(request or head())
    return await answer(connection[0])


@pytest.mark.parametrize("said", [b"", b"GET / HTTP/1.1\r\nHo", head(headers="")])
def test_strangers_give_way_to_a_client_with_the_token(served, said):
    async def work():
        await ask(kept := await connect(PORT, 2))
        crowd = []
        for n in range(10 * PLACES):
            crowd.append(await connect(PORT, 2 + n % 20))
            crowd[-1][1].write(said)
        reads = [asyncio.ensure_future(reader.read()) for reader, _ in crowd]
        await until(lambda: sum(not each.done() for each in reads) < PLACES)
        answers = await ask(kept), await ask(await connect(PORT, 99))
        for each in reads:
            each.cancel() or each.exception()
        return answers

    assert served(work) == ((200, b'"here"'),) * 2


def test_only_a_strangers_idle_connection_is_closed(served, monkeypatch):
    async def work():
        await ask(known := await connect(PORT))
        monkeypatch.setattr(listener, "STRANGER_IDLE_S", 0.05)
        await ask(known)
        stranger = await connect(PORT)
        await until(lambda: is_closed(stranger[0]))
        return await ask(known)

    assert served(work)[0] == 200


def test_a_client_whose_requests_wait_is_told_and_others_are_served(served, api):
    async def work():
        for count in range(1, PLACES + 1):
            _, writer = await connect(PORT, 2)
            writer.write(head("GET /v1/wait"))
            await until(lambda count=count: api.waiting == count)
            writer.close()  # which must not free the place while the work goes on
        refusal = await (await connect(PORT, 2))[0].read()
        return refusal, await ask(await connect(PORT, 3))

    refusal, other = served(work)
    assert refusal.startswith(b"HTTP/1.1 503") and other[0] == 200
    assert "too many" in json.loads(refusal.partition(b"\r\n\r\n")[2])["error"]


def test_requests_in_a_pipeline_take_turns_with_other_clients(served, api):
    order = []
    api.actions["note"] = order.append

    def note(number):
        return head("POST /v1/note", f"{BEARER}Content-Length: 1\r\n") + b"%d" % number

    async def work():
        many, one = await connect(PORT, 2), await connect(PORT, 3)
        many[1].write(note(2) * 1000)
        await ask(one, note(3))
        return [(await answer(many[0]))[0] for _ in range(1000)]

    assert served(work) == [200] * 1000
    assert order.index(3) < 20


def test_a_strangers_endless_head_is_not_read_but_pages_are_served_without_end(served, monkeypatch):
    async def work():
        browser = await connect(PORT)
        for _ in range(100):
            assert (await ask(browser, head("GET /", f"Cookie: {'x' * 2000}\r\n")))[0] == 200
        monkeypatch.setattr(listener, "STRANGER_IDLE_S", 1)
        with pytest.raises((ConnectionError, asyncio.IncompleteReadError)):
            await ask(await connect(PORT), head("GET /", f"Cookie: {'x' * 8000}\r\n" * 20))

    served(work)


def test_broken_requests_leave_no_traceback_in_the_log(served, caplog):
    async def work():
        reader, writer = await connect(PORT)
        writer.write(head("POST /v1/echo", f"{BEARER}Content-Length: 9\r\n") + b"[")
        writer.write_eof()
        with suppress(ConnectionError):
            await reader.read()
        return await ask(await connect(PORT), head(headers="no colon\r\n"))

    assert served(work)[0] == 400
    assert not [each for each in caplog.records if each.levelno >= logging.ERROR]


@pytest.mark.parametrize("with_tls", [False, True])
def test_a_large_upload_arrives_whole_past_a_crowd(served, tmp_path, with_tls):
    ours = theirs = None
    if with_tls:
        pem = tmp_path / "box.pem"
        command = f"openssl req -x509 -newkey ed25519 -nodes -subj /CN=box -keyout {pem} -out {pem}"
        subprocess.run(command.split(), check=True, capture_output=True)
        (ours := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(pem)
        (theirs := ssl.create_default_context(cafile=pem)).check_hostname = False

    async def work():
        crowd = [await connect(PORT, 2) for _ in range(3 * PLACES)]
        await until(lambda: is_closed(crowd[2 * PLACES - 1][0]))
        request = head("POST /v1/count", f"{BEARER}Content-Length: 5000000\r\n") + b"x" * 5_000_000
        return await ask(await connect(PORT, 3, ssl=theirs), request)

    assert served(work, ours) == (200, b"5000000")


def test_one_terminal_cannot_keep_every_place_of_the_directory(loopback, api):
    async def subscribe(terminal):
        reader, writer = await connect(PORT, terminal)
        return json.loads(await reader.readline()), writer

    async def work():
        async with subscription.serving_tcp(api.subscriptions["formation"], PORT, HERE, None):
            return [await subscribe(terminal) for terminal in [2] * (PLACES + 1) + [3]]

    *first, refused, other = (said for said, _ in run_in(loopback, work))
    assert [each["result"] for each in (*first, other)] == ["train"] * (PLACES + 1)
    assert "too many subscribers" in refused["error"]


def test_idle_and_following_programs_leave_the_control_socket_usable(loopback, api, tmp_path):
    path = tmp_path / "sock"

    async def work():
        async with server.serving(path, api):
            held, said = [], []
            for _ in range(PLACES):
                held.append(await asyncio.open_unix_connection(path))
                held[-1][1].write(b'{"follow": "formation"}\n')
                said.append(json.loads(await held[-1][0].readline()))
            held += [await asyncio.open_unix_connection(path) for _ in range(5 * PLACES)]
            return said, await asyncio.to_thread(client.ask, path, {"show": "about"})

    said, about = run_in(loopback, work)
    assert (said[0]["result"], "error" in said[-1], about) == ("train", True, "here")


def test_a_request_counts_even_if_its_sender_leaves_at_once(loopback, api, tmp_path):
    api.actions["note"] = (noted := []).append

    async def work():
        async with server.serving(tmp_path / "sock", api):
            _, writer = await asyncio.open_unix_connection(tmp_path / "sock")
            writer.write(b'{"set": "note", "to": 1}\n')
            writer.close()
            await until(lambda: noted)

    run_in(loopback, work)
    assert noted == [1]


def test_a_slow_command_is_waited_for(loopback, api, tmp_path, monkeypatch):
    monkeypatch.setattr(client, "PATIENCE_S", 0.05)
    api.commands["reload"] = lambda _: asyncio.sleep(0.5, "done")
    api.queries["never"] = lambda _: asyncio.Event().wait()

    async def work():
        async with server.serving(path := tmp_path / "sock", api):
            with pytest.raises(UserError, match="no daemon answers"):
                await asyncio.to_thread(client.ask, path, {"show": "never"})
            return await asyncio.to_thread(client.ask, path, {"do": "reload"})

    assert run_in(loopback, work) == "done"
